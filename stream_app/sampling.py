"""Chooses which records of a stream get a costly look: all at first, and fewer as it goes on."""

from dataclasses import dataclass

_LONG_STREAM = 10_000


@dataclass(frozen=True, slots=True)
class Thinning:
    """Takes the `first` records, then one in `later`, and in a long stream one in `at_last`.

    With prime numbers, producers who take turns are all seen.
    """

    first: int
    later: int
    at_last: int

    def next_after(self, number: int) -> int:
        """Return the number of the next record to look at. Records are counted from 1."""
        if number < self.first:
            return number + 1
        one_in = self.later if number < _LONG_STREAM else self.at_last
        return number + one_in - number % one_in
