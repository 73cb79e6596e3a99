"""Manual overrides, the paper's control: some positions are fixed, and the rest go by score.

With {2: "podcast"} and one podcast in the pool, that podcast waits for position 2 even if it has
the best score. A pin whose type or item the request lacks is ignored.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

from blending.budget import Budget
from blending.names import canonical_name, label
from blending.pools import C, Pools
from blending.randomness import RequestRandom
from blending.slate import MAX_POSITIONS, Slate, certain_slate


class _Pin(NamedTuple):
    """What a position is pinned to: a content type, an item, or an item of a given type.

    A bare name sets both fields. It means a type if the budget or the request has a type of that
    name, and an item id otherwise.
    """

    content_type: str | None
    item_id: str | None
    is_bare: bool = False


class Pinned:
    """Fills the pinned positions with their types or items, and the other positions by score."""

    aims_at_budget = False
    is_random = False

    def __init__(self, pins: Mapping[Any, Any]) -> None:
        self._pins = dict(sorted((_position(key), _pin(value)) for key, value in pins.items()))
        if len(self._pins) < len(pins):
            raise ValueError("pins names a position twice")

    def draw(
        self, pools: Pools[C], budget: Budget | None, size: int, random: RequestRandom
    ) -> Slate[C]:
        length = min(size, len(pools.ranked))
        types = [canonical_name(candidate.content_type) for candidate in pools.ranked]
        # Both dicts are keyed by position. An item is identified by its index in `pools.ranked`.
        items: dict[int, int] = {}
        wanted_types: dict[int, str] = {}
        places: dict[tuple[str | None, str | None], int] = {}
        for position, (name, item_id, is_bare) in self._pins.items():
            if position >= length:
                break
            if name is not None and (
                item_id is None or (is_bare and (name in pools.sizes or name in (budget or ())))
            ):
                wanted_types[position] = name
                continue
            places = places or _places(pools.ranked, types)
            place = places.get((None if is_bare else name, item_id))
            if place is not None and place not in items.values():
                items[position] = place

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
        return slate._replace(ranks=[types[:place].count(types[place]) for place in chosen])


def _places(ranked: list[C], types: list[str]) -> dict[tuple[str | None, str | None], int]:
    """Return each item's index in `ranked`, keyed by (type, id) and by (None, id).

    If several types share an id, (None, id) refers to the item with the best score.
    """
    places: dict[tuple[str | None, str | None], int] = {}
    for place, (candidate, name) in enumerate(zip(ranked, types, strict=True)):
        places[name, label(candidate.item_id)] = place
        places.setdefault((None, label(candidate.item_id)), place)
    return places


def _position(written: object) -> int:
    text = label(written).strip()
    if not (text.isascii() and text.isdigit() and len(text) < 9 and int(text) < MAX_POSITIONS):
        raise ValueError(f"pins has the position {text[:20]!r}: use 0 to {MAX_POSITIONS - 1}")
    return int(text)


def _pin(written: object) -> _Pin:
    def text(value: object) -> str:
        if isinstance(value, bool) or not isinstance(value, str | int) or not str(value).strip():
            raise ValueError('a pin is a type, an item\'s id, or {"item_id": …, "content_type": …}')
        return str(value)

    if not isinstance(written, Mapping):
        return _Pin(canonical_name(text(written)), text(written), is_bare=True)
    if not written or written.keys() - {"item_id", "content_type"}:
        text(None)
    return _Pin(
        canonical_name(text(written["content_type"])) if "content_type" in written else None,
        text(written["item_id"]) if "item_id" in written else None,
    )
