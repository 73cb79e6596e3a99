"""Keeps stale prices from moving the totals, in the moments before they are refitted."""

from blending.control.prices import Basis, OwnCounts, Prices

# In slates' worth of one type. With the fading, it allows a lasting gap of two points. It is about
# four standard deviations of a healthy stream, so it is seldom reached.
_EXCESS_LIMIT = 20.0
_FADING = 1 - 1 / 1000


class PriceGuard:
    """Decides for each request of a stream whether its scores, its ranks or neither may be used.

    It keeps two sums for each type. The first is how much more of the page the prices on scores
    have given it than those on ranks would have. A request that would take that past its limit is
    priced by its ranks, so rescaled scores cannot move the totals by more than the limit.

    The second is how much more the type has had of late than the prices were fitted to give it. A
    request that would take that past its limit gets the plain budget.
    """

    def __init__(self, types: int) -> None:
        self._over_ranks, self._excess = [0.0] * types, [0.0] * types

    def choose(
        self, counts: OwnCounts, prices: Prices, score_limit: float
    ) -> tuple[Basis, tuple[int, ...]] | None:
        """Return the own counts to use and their basis, or None for the plain budget."""
        by_rank, by_score = counts
        picks, over_ranks = sum(by_rank), self._over_ranks
        choice: tuple[Basis, tuple[int, ...]] = "ranks", by_rank
        if by_score is not None and prices.by_score is not None:
            after = []
            columns = zip(over_ranks, by_score, by_rank, prices.by_score.excess)  # noqa: B905
            for before, scored, ranked, usual in columns:
                total = before + (scored - ranked) / picks - usual
                # A sum can be past a limit that was just lowered, and may then only shrink.
                if not -score_limit <= total <= score_limit and abs(total) > abs(before):
                    break
                after.append(total)
            else:
                choice, over_ranks = ("scores", by_score), after

        # The counts by rank stand in for those by score, which the first sum keeps close to them.
        excess = []
        for before, count, mean in zip(self._excess, by_rank, prices.mean_shares):  # noqa: B905
            total = before * _FADING + count / picks - mean
            if not -_EXCESS_LIMIT <= total <= _EXCESS_LIMIT:
                self._excess = [each * _FADING for each in self._excess]
                return None
            excess.append(total)
        self._over_ranks, self._excess = over_ranks, excess
        return choice
