"""The study's Markdown tables and plots. Each figure is a mean over runs, with its range."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

from stream_app.output import plots
from stream_app.simulation.keeping import QUESTIONS, TRIALS, BudgetOutcome
from stream_app.simulation.study import SIMULATED_STRATEGIES, TARGET, TUNED_IN, Outcome, Run
from stream_app.simulation.world import MARKETS


def _shown(values: Sequence[float], style: str) -> str:
    """Format the values as "mean (min to max)", or as the mean alone if those look the same."""
    if not values:
        return "-"
    mean, low, high = (
        format(figure, style) for figure in (np.mean(values), min(values), max(values))
    )
    return mean if low == high else f"{mean} ({low} to {high})"


def _table(title: str, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return f"### {title} (simulated)\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def tables(runs: Sequence[Run]) -> str:
    """Return all of the study's tables as Markdown."""

    def figure(strategy: str, market: str, pick: Callable[[Outcome], float], style: str) -> str:
        return _shown([pick(run.outcomes[strategy][market]) for run in runs], style)

    def first(outcome: Outcome) -> float:
        return outcome.podcast_share_by_day[0]

    def last(outcome: Outcome) -> float:
        return outcome.podcast_share_by_day[-1]

    shares = _table(
        f"Podcasts' share on the first day → the last, for a target of {TARGET:.0%}",
        ["strategy", *(f"market {m}" + " (tuned here)" * (m == TUNED_IN) for m in MARKETS)],
        (
            [s, *(" → ".join(figure(s, m, day, ".0%") for day in (first, last)) for m in MARKETS)]
            for s in SIMULATED_STRATEGIES
        ),
    )
    earned = _table(
        f"What each earns in market {TUNED_IN}",
        [
            "strategy",
            "podcasts' mean share",
            "plays per slate",
            "podcast minutes per slate",
            "first-time listeners",
        ],
        (
            [
                s,
                figure(s, TUNED_IN, lambda o: float(np.mean(o.podcast_share_by_day)), ".1%"),
                figure(s, TUNED_IN, lambda o: o.plays_per_slate, ".3f"),
                figure(s, TUNED_IN, lambda o: o.podcast_minutes_per_slate, ".2f"),
                figure(s, TUNED_IN, lambda o: o.first_time_listeners, ".0f"),
            ]
            for s in SIMULATED_STRATEGIES
        ),
    )
    lovers = _table(
        "Podcast lovers' pages: those that meet the target when sorted by score",
        ["strategy", "podcasts' share", "pages left as they were"],
        (
            [
                s,
                _shown([run.lovers[s].podcast_share for run in runs if run.lovers], ".0%"),
                _shown([run.lovers[s].unchanged for run in runs if run.lovers], ".0%"),
            ]
            for s in SIMULATED_STRATEGIES
        ),
    )
    cpu = _table(
        "CPU from record to impression, on 45 candidates",
        ["strategy", "times multinomial's"],
        (
            [s, _shown([run.cpu_against_multinomial[s] for run in runs], ".1f")]
            for s in runs[0].cpu_against_multinomial
        ),
    )
    return "\n".join([shares, earned, lovers, cpu, *_keeping(runs)])


def _keeping(runs: Sequence[Run]) -> list[str]:
    """Return the tables of how closely each policy meets the budget, and of its standard errors."""
    trials = [
        (f"{supply} supply, {name}", [run.kept[supply][name] for run in runs])
        for supply, (_, names) in TRIALS.items()
        for name in names
    ]
    columns: dict[str, tuple[Callable[[BudgetOutcome], float], str]] = {
        "share": (lambda kept: kept.share, ".1%"),
        "points from the budget": (lambda kept: 100 * abs(kept.share - TARGET), ".1f"),
        "spread over slates": (lambda kept: kept.slate_spread, ".1%"),
        "slates with none": (lambda kept: kept.slates_without, ".0%"),
        "spread over users": (lambda kept: kept.user_spread, ".1%"),
        "plays per slate": (lambda kept: kept.plays_per_slate, ".2f"),
    }

    def error(results: list[BudgetOutcome], question: str) -> str:
        errors = [e for kept in results if (e := kept.standard_errors[question]) is not None]
        return _shown(errors, ".3f") if len(errors) == len(results) else "no support"

    return [
        _table(
            f"Keeping podcasts at {TARGET:.0%}; under short supply, a third of requests bring none",
            ["policy", *columns],
            (
                [name, *(_shown([*map(pick, results)], style) for pick, style in columns.values())]
                for name, results in trials
            ),
        ),
        _table(
            "Standard error of an off-policy estimate of plays per slate",
            ["logged under", *(f"for {question}" for question in QUESTIONS)],
            ([name, *(error(results, q) for q in QUESTIONS)] for name, results in trials),
        ),
    ]


def draw(runs: Sequence[Run], folder: Path) -> None:
    """Write the plots shares.png and listeners.png into `folder`."""
    title = (
        f"Simulated: podcasts' share as the ranker retrains (mmr and weighted tuned in {TUNED_IN})"
    )
    with plots.figure(str(folder / "shares.png"), title, len(MARKETS)) as panels:
        for panel, market in zip(panels, MARKETS, strict=True):
            panel.axhline(100 * TARGET, color="black", linestyle=":", label="target")
            for strategy, style in zip(SIMULATED_STRATEGIES, plots.styles(), strict=False):
                shares = 100 * np.array(
                    [r.outcomes[strategy][market].podcast_share_by_day for r in runs]
                )
                days = range(1, shares.shape[1] + 1)
                panel.plot(days, shares.mean(axis=0), label=strategy, markersize=4, **style)
                panel.fill_between(
                    days,
                    shares.min(0),
                    shares.max(0),
                    color=style["color"],
                    alpha=0.12,
                    linewidth=0,
                )
            panel.set(title=f"Market {market}: podcast appeal {MARKETS[market]:g}", xlabel="Day")
        panels[0].set(ylabel="Share of positions (%)", ylim=(0, None))
        panels[-1].legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))

    title = "Simulated: first-time podcast listeners against all plays, a mark for each run"
    with plots.figure(str(folder / "listeners.png"), title, len(MARKETS)) as panels:
        for panel, market in zip(panels, MARKETS, strict=True):
            for strategy, style in zip(SIMULATED_STRATEGIES, plots.styles(), strict=False):
                outcomes = [run.outcomes[strategy][market] for run in runs]
                plays, listeners = zip(
                    *((o.plays_per_slate, o.first_time_listeners) for o in outcomes), strict=True
                )
                panel.scatter(plays, listeners, label=strategy, **style)
            panel.set(title=f"Market {market}", xlabel="Plays per slate")
            panel.locator_params(axis="x", nbins=5)
        panels[0].set(ylabel="First-time listeners", ylim=(0, None))
        panels[-1].legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
