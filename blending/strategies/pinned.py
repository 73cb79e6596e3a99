"""Manual overrides, the paper's control: some positions are fixed, and the rest go by score.

With {2: "podcast"} and one podcast in the pool, that podcast waits for position 2 even if it has
the best score. A pin whose type or item the request lacks is ignored.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from blending.budget import Budget
from blending.names import canonical_name
from blending.pools import C, Pools
from blending.randomness import RequestRandom
from blending.slate import Slate, certain_slate
from blending.strategies.rules.pins import Pins


class Pinned:
    """Fills the pinned positions with their types or items, and the other positions by score."""

    aims_at_budget = False
    is_random = False

    def __init__(self, pins: Mapping[Any, Any]) -> None:
        self.pins = Pins(pins, "pins")

    def draw(
        self, pools: Pools[C], budget: Budget | None, size: int, random: RequestRandom
    ) -> Slate[C]:
        length = min(size, len(pools.ranked))
        types = [canonical_name(candidate.content_type) for candidate in pools.ranked]
        # Both dicts are keyed by position. An item is identified by its index in `pools.ranked`.
        wanted_types, items = self.pins.resolve(pools.ranked, length, budget or (), pools.sizes)
        pinned_places = set(items.values())
        free = [place for place in range(len(types)) if place not in pinned_places]
        spare = Counter(types[place] for place in free)
        for position, name in list(wanted_types.items()):
            if spare[name]:
                spare[name] -= 1
            else:
                del wanted_types[position]
        for position in range(length):
            if position in wanted_types:
                place = next(p for p in free if types[p] == wanted_types[position])
            elif position not in items:
                place = next(p for p in free if spare[types[p]])
                spare[types[place]] -= 1
            else:
                continue
            free.remove(place)
            items[position] = place

        chosen = [items[position] for position in range(length)]
        slate = certain_slate([pools.ranked[place] for place in chosen])
        return replace(slate, ranks=[types[:place].count(types[place]) for place in chosen])
