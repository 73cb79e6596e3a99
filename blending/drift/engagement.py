"""Has a type's engagement fallen, against its own past?"""

import math
from typing import NamedTuple

# The test is repeated every few seconds, so one look must err very rarely.
_EVIDENCE = math.log(1e8)
_EVENTS_TO_RECOVER = 20


class Period(NamedTuple):
    engaged_items: float
    served_items: float
    slates: float

    @property
    def rate(self) -> float:
        return self.engaged_items / self.served_items if self.served_items else 0.0


def _relative_exposure(recent: Period, usual: Period) -> float:
    """The smaller of two measures: a new budget lowers the rate per item or per slate, not both."""
    if not (usual.served_items and usual.slates):
        return 0.0
    return min(recent.served_items / usual.served_items, recent.slates / usual.slates)


def has_dropped(recent: Period, usual: Period, drop: float) -> bool:
    """Whether the rate is, beyond doubt, lower than usual by more than the fraction `drop`.

    Given the two Poisson counts' total, the recent one is binomial: this is its Chernoff bound.
    """
    odds = (1 - drop) * _relative_exposure(recent, usual)
    total = recent.engaged_items + usual.engaged_items
    due = total * odds / (1 + odds)
    if recent.engaged_items >= due:
        return False
    pairs = ((recent.engaged_items, due), (usual.engaged_items, total - due))
    return sum(count * math.log(count / mean) for count, mean in pairs if count) > _EVIDENCE


def has_recovered(recent: Period, usual: Period, drop: float) -> bool:
    """Half-way back from the alert's level, on enough events for that to mean something."""
    due = (1 - drop / 2) * usual.engaged_items * _relative_exposure(recent, usual)
    return recent.engaged_items >= max(due, _EVENTS_TO_RECOVER)
