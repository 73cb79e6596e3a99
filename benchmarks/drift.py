"""How soon drift is found, and how often in error.

Seeded, simulated slates of ten positions, under a budget of music 80%, podcast 20%. Every method
sees the same streams.
"""

import copy
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.stats import chi2

from blending import Budget, DriftMonitor

RUNS, POSITIONS, SHARE, EDGE = 200, 10, 0.2, 0.18
BUDGET = Budget({"music": 1 - SHARE, "podcast": SHARE})
WINDOW, LOOK_EVERY = 500, 20
NEVER = 10**9

Counts = NDArray[np.int64]


class EDetector:
    """Each method is fed podcasts per slate, and returns whether it is alerting after each."""

    name = "e-detector"

    def __init__(self) -> None:
        self._monitor, self._firing = DriftMonitor(), 0

    def feed(self, podcasts: Counts) -> NDArray[np.bool]:
        steps = np.zeros(len(podcasts), int)
        for drift in self._monitor.update(
            {"podcast": podcasts, "music": POSITIONS - podcasts}, BUDGET
        ):
            steps[drift.index] += 1 if drift.firing else -1
        firing = self._firing + np.cumsum(steps)
        self._firing = firing[-1]
        return firing > 0


class SlidingWindow:
    def __init__(
        self, name: str, alerts: Callable[[NDArray[np.float64]], NDArray[np.bool]]
    ) -> None:
        self.name, self._alerts = name, alerts
        self._window = np.full(WINDOW, round(SHARE * POSITIONS))

    def feed(self, podcasts: Counts) -> NDArray[np.bool]:
        joined = np.concatenate([self._window, podcasts])
        self._window = joined[-WINDOW:]
        sums = np.cumsum(np.concatenate([[0], joined]))
        shares = (sums[WINDOW:] - sums[:-WINDOW]) / (WINDOW * POSITIONS)
        last_look = np.arange(1, len(podcasts) + 1) // LOOK_EVERY * LOOK_EVERY
        return self._alerts(shares[last_look])


def methods() -> list[EDetector | SlidingWindow]:
    variance = SHARE * (1 - SHARE) / (WINDOW * POSITIONS)
    critical = chi2.isf(0.001, 1)
    return [
        EDetector(),
        SlidingWindow("fixed threshold", lambda share: abs(share - SHARE) > SHARE - EDGE),
        SlidingWindow("chi-square", lambda share: (share - SHARE) ** 2 / variance > critical),
    ]


def first(flags: NDArray[np.bool]) -> int:
    return int(flags.argmax()) + 1 if flags.any() else NEVER


def run() -> None:
    rng = np.random.default_rng(2024)

    def stream(share: float, slates: int) -> Counts:
        return rng.binomial(POSITIONS, share, slates)

    def after(*phases: tuple[float, int]) -> list[EDetector | SlidingWindow]:
        watchers = methods()
        for share, slates in phases:
            podcasts = stream(share, slates)
            for watcher in watchers:
                watcher.feed(podcasts)
        return watchers

    def runs(
        start: Callable[[int], list], share: float, slates: int
    ) -> list[list[NDArray[np.bool]]]:
        """[method][run] flags."""
        results = []
        for number in range(RUNS):
            podcasts = stream(share, slates)
            results.append([watcher.feed(podcasts) for watcher in copy.deepcopy(start(number))])
        return [list(column) for column in zip(*results, strict=True)]

    def long_history(share: float) -> Callable[[int], list]:
        """One history of a million slates, and 1,000 further ones of its own for each run."""
        watchers = after((share, 1_000_000))

        def start(_: int) -> list:
            podcasts = stream(share, 1000)
            for watcher in watchers:
                watcher.feed(podcasts)
            return watchers

        return start

    rows: list[tuple[str, int, list[float]]] = []
    healthy = long_history(SHARE)
    for fall, target in ((0.12, 300), (0.15, 650)):
        for label, start in (
            ("from the start", lambda _: methods()),
            ("after 1,000,000 healthy", healthy),
        ):
            delays = [np.median([first(run) for run in flags]) for flags in runs(start, fall, 3000)]
            rows.append((f"Median delay, fall to {fall:.0%}, {label}", target, delays))
    for label, share, target in (
        ("on budget", SHARE, 0),
        ("at the band's edge", EDGE, RUNS // 100),
    ):
        alerted = [
            sum(run.any() for run in flags) for flags in runs(lambda _: methods(), share, 30_000)
        ]
        rows.append((f"Runs of 30,000 with an alert, {label}", target, alerted))
    for fall in (0.12, 0.15):
        histories = {"2,000": lambda _, f=fall: after((f, 2000)), "1,000,000": long_history(fall)}
        for lasted, start in histories.items():
            slowest = [max(first(~run) for run in flags) for flags in runs(start, SHARE, 5000)]
            rows.append((f"Slowest resolution, after {lasted} at {fall:.0%}", 1500, slowest))

    print(f"| Slates, over {RUNS} runs | Target | {' | '.join(m.name for m in methods())} |")
    print("| --- " * 5 + "|")
    for label, target, figures in rows:
        print(f"| {label} | ≤ {target:,} | {' | '.join(f'{figure:,.0f}' for figure in figures)} |")
