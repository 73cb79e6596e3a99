"""Test whether a content type's engagement rate has dropped, compared with its own past."""

import math
from typing import NamedTuple

# The test is repeated every few seconds, so each run needs a very low false positive rate.
_EVIDENCE = math.log(1e8)
_EVENTS_TO_RECOVER = 20


class Period(NamedTuple):
    """One content type's counts over a period of time."""

    engaged_items: float
    served_items: float
    slates: float

    @property
    def rate(self) -> float:
        return self.engaged_items / self.served_items if self.served_items else 0.0


def _relative_exposure(recent: Period, usual: Period) -> float:
    """Return the recent exposure as a fraction of the usual, by items or slates if that is less.

    A new budget can lower the rate per item or the rate per slate, but not both. Taking the smaller
    ratio keeps a budget change from looking like a drop.
    """
    if not (usual.served_items and usual.slates):
        return 0.0
    return min(recent.served_items / usual.served_items, recent.slates / usual.slates)


def has_dropped(recent: Period, usual: Period, drop: float) -> bool:
    """Return whether the rate is significantly below usual by more than the fraction `drop`.

    Given the total of the two Poisson counts, the recent count is binomial. The test uses the
    Chernoff bound on its tail.
    """
    odds = (1 - drop) * _relative_exposure(recent, usual)
    total = recent.engaged_items + usual.engaged_items
    due = total * odds / (1 + odds)
    if recent.engaged_items >= due:
        return False
    pairs = ((recent.engaged_items, due), (usual.engaged_items, total - due))
    return sum(count * math.log(count / mean) for count, mean in pairs if count) > _EVIDENCE


def has_recovered(recent: Period, usual: Period, drop: float) -> bool:
    """Return whether the rate is back to at least halfway between the alert level and usual.

    Recovery also needs a minimum number of engagements, so that a few cannot cause it by chance.
    """
    due = (1 - drop / 2) * usual.engaged_items * _relative_exposure(recent, usual)
    return recent.engaged_items >= max(due, _EVENTS_TO_RECOVER)
