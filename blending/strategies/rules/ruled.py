"""The strategies `multinomial` and `even`, where a policy has `slots` or `max_run`."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

from blending.budget import Budget
from blending.names import canonical_name
from blending.pools import C, Pools
from blending.randomness import RequestRandom
from blending.slate import Picks, Slate, Strategy
from blending.strategies.rules.even import even_page
from blending.strategies.rules.multinomial import MULTINOMIAL_PAGES
from blending.strategies.rules.page import Layout, MaxRun, Page, PageDistribution
from blending.strategies.rules.pins import Pins
from blending.supply import supply_in

#: The rules that each strategy takes.
RULES_BY_STRATEGY: Mapping[str, tuple[str, ...]] = {
    "multinomial": ("slots",),
    "even": ("max_run", "slots"),
}
PAGES_BY_STRATEGY: Mapping[str, Callable[[Page], PageDistribution]] = {
    "multinomial": MULTINOMIAL_PAGES.__getitem__,
    "even": even_page,
}


class _Filled(NamedTuple):
    """Slots that are all by type and all filled, as they are for any request with such pools."""

    length: int
    #: The least pool size of each type that has slots.
    needs: tuple[tuple[str, int], ...]
    slots: Layout
    positions: tuple[int, ...]


class Ruled:
    """Fills the slots, and blends the other positions within the run limits."""

    aims_at_budget = True
    is_random = True

    def __init__(
        self,
        name: str,
        plain: Strategy,
        slots: Mapping[Any, Any] | None = None,
        max_run: int | Mapping[Any, Any] | None = None,
    ) -> None:
        """Add rules to `plain`, the strategy of this name. Raises ValueError for an invalid one."""
        self._plain, self.distribution_of = plain, PAGES_BY_STRATEGY[name]
        self.pins = Pins({} if slots is None else slots, "slots")
        self.max_run = None if max_run is None or max_run == {} else MaxRun.read(max_run)
        self._latest = _Filled(-1, (), Layout(()), ())

    def draw(
        self, pools: Pools[C], budget: Budget | None, size: int, random: RequestRandom
    ) -> Slate[C]:
        slots, items, filled = self._fill_slots_as_before(pools, budget, size)
        if not (filled or (self.max_run and slots.fixed)):
            return self._plain.draw(pools, budget, size, random)
        distribution = self.distribution_of(self.page(pools, budget, slots, items))
        content_types, steps, log_probability, raised = distribution.draw(random)
        tables, expected_counts = distribution.tables

        # The tables have no rows for pinned items.
        rows, propensities, taken = [], [], dict.fromkeys(tables.keys(), 0)
        for position, name in enumerate(content_types):
            rows.append(row := taken[name])
            if position in items:
                propensities.append(1.0)
            else:
                taken[name] = row + 1
                propensities.append(tables[name].item(row, position))
        ranks = rows
        candidates: list[C] | Picks[C] = Picks(pools.by_type, content_types, ranks)
        if items:
            rest = {**pools.by_type, **_without(pools, items.values())}
            candidates = [
                items[at] if at in items else rest[name][rows[at]]
                for at, name in enumerate(content_types)
            ]
            ranks = [*map(_rank, map(pools.by_type.__getitem__, content_types), candidates)]
        return Slate(
            candidates, content_types, ranks, propensities, steps, log_probability,
            expected_counts, tables, filled, slots.pinned, raised,
        )  # fmt: skip

    def _fill_slots_as_before(
        self, pools: Pools[C], budget: Budget | None, size: int
    ) -> tuple[Layout, dict[int, C], tuple[int, ...]]:
        """Return the result of `fill_slots` and the filled positions, which seldom change."""
        length, needs, slots, filled = self._latest
        if length == min(size, len(pools.ranked)):
            for name, count in needs:
                if len(pools.by_type.get(name, ())) < count:
                    break
            else:
                return slots, {}, filled
        slots, items = self.fill_slots(pools, budget, size)
        filled = tuple([position for position, name in enumerate(slots.fixed) if name])
        length = len(slots.fixed)
        if not items and len(filled) == sum(at < length for at in self.pins.by_position):
            needs = tuple(Counter(filter(None, slots.fixed)).items())
            self._latest = _Filled(length, needs, slots, filled)
        return slots, items, filled

    def fill_slots(
        self, pools: Pools[C], budget: Budget | None, size: int
    ) -> tuple[Layout, dict[int, C]]:
        """Return the slots that the request can fill, and the pinned items by position.

        Where a type has fewer items than slots, pinned items come first and then the upper slots.
        """
        length = min(size, len(pools.ranked))
        wanted_types, places = self.pins.resolve(pools.ranked, length, budget or (), pools.sizes)
        items = {position: pools.ranked[place] for position, place in places.items()}
        fixed: list[str | None] = [None] * length
        for position, item in items.items():
            fixed[position] = canonical_name(item.content_type)
        for position, name in wanted_types.items():
            if fixed.count(name) < len(pools.by_type.get(name, ())):
                fixed[position] = name
        return Layout(tuple(fixed), tuple(items)), items

    def page(
        self, pools: Pools[C], budget: Budget | None, slots: Layout, items: Mapping[int, C]
    ) -> Page:
        """Return what is left to blend, given the result of `fill_slots`."""
        shares, pool_sizes, supplied = supply_in(pools.by_type, budget, len(slots.fixed))
        fillers: tuple[str, ...] = ()
        if supplied < len(slots.fixed):
            fillers = _fillers(pools, dict(shares), slots, items, len(slots.fixed) - supplied)
        return Page(
            shares, pool_sizes, slots, fillers, self.max_run, self.max_run and pools.run_above
        )


def _without(pools: Pools[C], items: Collection[C]) -> dict[str, list[C]]:
    """Return the pools of these items' types, without the items."""
    pinned = set(map(id, items))
    return {
        name: [candidate for candidate in pools.by_type[name] if id(candidate) not in pinned]
        for name in {canonical_name(item.content_type) for item in items}
    }


def _rank(pool: Sequence[C], item: C) -> int:
    return next(rank for rank, candidate in enumerate(pool) if candidate is item)


def _fillers(
    pools: Pools[C], budgeted: Mapping[str, float], slots: Layout, items: Mapping[int, C], gap: int
) -> tuple[str, ...]:
    """Return the types of the best unbudgeted items that fill `gap` positions with their slots."""
    outside = {at: name for at, name in enumerate(slots.fixed) if name and name not in budgeted}
    reserved = [name for position, name in outside.items() if position not in items]
    pinned = set(map(id, items.values()))
    fillers: list[str] = []
    for candidate in pools.ranked:
        if len(fillers) + len(outside) >= gap:
            break
        name = canonical_name(candidate.content_type)
        if name in budgeted or id(candidate) in pinned:
            continue
        if name in reserved:
            reserved.remove(name)
        else:
            fillers.append(name)
    return tuple(fillers)
