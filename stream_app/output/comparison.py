"""Formats the results of `slateblend compare` as text, JSON or a plot."""

import shutil
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from rich.cells import cell_len
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

from stream_app.comparison.measures import Gain, Measures, Shares
from stream_app.comparison.run import BLENDS, STRENGTHS, Comparison, Row
from stream_app.output import plots
from stream_app.output.terminal import console, printable
from stream_app.plurals import counted

_WIDEST, _NARROWEST, _LONGEST_NAME = 100, 60, 30
_LEGEND_CHARACTERS = 140
_UNBUDGETED = "(rest)"
# In shares of the page: how much further from the budget than plain blending a row may be, and
# still be named as the best. And the least gain in score kept for which it is named.
_ACCEPTED_GAP, _NOTABLE_GAIN = 0.025, 0.002

_SCORE_KEPT = (
    "a slate's total score as a percentage of the score sort's, averaged over requests. Scores "
    "are counted from the request's lowest, so their scale and sign do not matter."
)


@contextmanager
def progress_bar() -> Iterator[Callable[[float], None]]:
    """Yield a function that shows the fraction done on standard error, if that is a terminal."""
    columns = TextColumn("Comparing"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    # Without `auto_refresh` there is no thread, so the comparison can safely fork.
    with Progress(
        *columns,
        console=console(stderr=True),
        auto_refresh=False,
        transient=True,
        disable=not sys.stderr.isatty(),
    ) as bar:
        task = bar.add_task("", total=1)
        yield lambda fraction: bar.update(task, completed=fraction, refresh=True)


def document(comparison: Comparison) -> dict[str, Any]:
    """Return the comparison as JSON-compatible data. Shares, gaps and gains are fractions."""
    return {
        "requests": comparison.requests,
        "slate_sizes": comparison.slate_sizes,
        "budget": comparison.budget,
        "rows": [
            {
                "strategy": row.policy.strategy,
                "personalize": row.policy.personalize,
                **_shares_document(row.measures.shares),
                "first_position": _shares_document(row.measures.first_position),
                "score_kept": row.measures.score_kept,
                "hits": row.measures.hits,
                "hits_gain": row.gain and vars(row.gain),
                "exact": row.is_exact,
                "personalized_requests": row.personalized,
                "policy": row.policy.as_document(),
            }
            for row in comparison.rows
        ],
        "notes": comparison.notes,
        "summary": summary(comparison),
    }


def _shares_document(shares: Shares) -> dict[str, Any]:
    return {"shares": shares.by_type, "unbudgeted_share": shares.unbudgeted, "gap": shares.gap}


def text(comparison: Comparison, plot: str | None) -> str:
    """Return the table, what its columns mean, the notes and the summary, within 100 columns."""
    columns = shutil.get_terminal_size().columns if sys.stdout.isatty() else _WIDEST
    width = max(min(columns, _WIDEST), _NARROWEST)

    def wrapped(paragraph: str, indent: str = "  ") -> str:
        lines = Text(printable(paragraph)).wrap(console(), width - len(indent))
        return f"\n{indent}".join(line.plain.rstrip() for line in lines)

    low, high = comparison.slate_sizes[0], comparison.slate_sizes[-1]
    positions = counted(low, "position") if low == high else f"{low} to {high} positions"
    blocks = [
        f"{counted(comparison.requests, 'request')}, slates of {positions}",
        *_tables(comparison, width),
        "\n".join(map(wrapped, _legend(comparison))),
        "\n".join(wrapped(f"Note: {note}") for note in comparison.notes),
        wrapped(_what_next(comparison, plot), ""),
        wrapped(summary(comparison), ""),
    ]
    return "\n\n".join(filter(None, blocks))


class _Column(NamedTuple):
    """Two lines of heading, the budget's cell, and a cell for each row."""

    cells: list[str]
    is_text: bool = False

    @property
    def width(self) -> int:
        return max(map(cell_len, self.cells))

    def padded(self) -> list[str]:
        gaps = [" " * (self.width - cell_len(cell)) for cell in self.cells]
        return [c + g if self.is_text else g + c for c, g in zip(self.cells, gaps, strict=True)]


def _tables(comparison: Comparison, width: int) -> Iterator[str]:
    """Yield one table, or if the types do not fit beside the results, further tables of shares."""
    policies = [row.policy for row in comparison.rows]
    measures = [row.measures for row in comparison.rows]
    strengths = [f"{p.personalize:.2f}" if p.strategy in BLENDS else "" for p in policies]
    labels = [
        _Column(["", "strategy", "(budget)", *(p.strategy for p in policies)], is_text=True),
        _Column(["", "personalize", "", *strengths]),
    ]
    results = [
        _Column(["score", "kept", "", *(_percent(m.score_kept) for m in measures)]),
        _Column(["gap", "overall", "", *(_points(m.shares.gap) for m in measures)]),
        _Column(["gap", "first", "", *(_points(m.first_position.gap) for m in measures)]),
    ]
    if comparison.has_outcomes:
        results.insert(1, _Column(["hits", "a slate", "", *(_hits(m) for m in measures)]))
    shares = [
        _Column(["", name, _percent(budget), *map(_percent, by_row)])
        for name, budget, by_row in _shares_by_type(comparison, [m.shares for m in measures])
    ]

    def fits(columns: list[_Column]) -> bool:
        return sum(column.width + 2 for column in labels + columns) - 2 <= width

    groups = [results + shares] if fits(results + shares) else [results, []]
    for column in shares if len(groups) > 1 else ():
        if groups[-1] and not fits([*groups[-1], column]):
            groups.append([])
        groups[-1].append(column)
    for group in groups:
        padded = [column.padded() for column in labels + group]
        lines = ["  ".join(cells) for cells in zip(*padded, strict=True)]
        lines.insert(2, "-" * cell_len(lines[1]))
        yield "\n".join(line.rstrip() for line in lines if line.strip())


def _shares_by_type(
    comparison: Comparison, rows: Sequence[Shares]
) -> Iterator[tuple[str, float, list[float]]]:
    """Yield each type's printable name, its budget, and its share in each row."""
    for name, budget in comparison.budget.items():
        shown, half = printable(name), _LONGEST_NAME // 2
        if len(shown) > _LONGEST_NAME:
            shown = f"{shown[: half - 3]}...{shown[-half:]}"
        yield shown, budget, [shares.by_type[name] for shares in rows]
    if any(row.measures.shares.unbudgeted for row in comparison.rows):
        yield _UNBUDGETED, 0.0, [shares.unbudgeted for shares in rows]


def _legend(comparison: Comparison) -> Iterator[str]:
    yield f"Score kept: {_SCORE_KEPT}"
    if comparison.has_outcomes:
        yield "Hits: chosen items on a slate. They measure relevance, not what showing it causes."
    yield (
        "Gap: the largest distance of a type's share from its budget, in percentage points, over "
        "all positions and at the first. The columns named for types are their overall shares."
    )
    softmax, protected = comparison.row("softmax"), comparison.row("at_least").policy.protect
    yield (
        f"Baselines: mmr (lambda {comparison.row('mmr').policy.lambda_:.12g}) and weighted are "
        "tuned to the budget on these same requests, which flatters them. at_least protects "
        f"{', '.join(protected or ())}. pinned is one fixed template of types. softmax has the "
        f"temperature {softmax.policy.temperature:g}"
        + ("." if softmax.is_exact else ", and is the only row that is sampled rather than exact.")
    )


def _what_next(comparison: Comparison, plot: str | None) -> str:
    hints = [] if comparison.has_outcomes else ["Add --outcomes FILE to count hits."]
    if plot is not None:
        hints.append(f"The plot goes to {plot}.")
    else:
        needs = "" if plots.can_plot() else f" ({plots.MISSING})"
        hints.append(f"Add --plot compare.png for a plot{needs}.")
    return " ".join([*hints, "--json has each row's policy."])


def summary(comparison: Comparison) -> str:
    """Return what the table means, in plain sentences.

    The best blend is chosen by score, so that luck in the outcomes does not inflate its hits.
    """
    by_score, plain = comparison.row("score").measures, comparison.row("multinomial")

    def result(measures: Measures) -> str:
        kept = []
        if measures.score_kept is not None:
            kept.append(f"{measures.score_kept:.1%} of the score")
        if by_score.hits and measures.hits is not None:
            kept.append(f"{measures.hits / by_score.hits:.1%} of the hits")
        points = _points(measures.shares.gap)
        gap = "meets the budget" if points == "0.0" else f"is {points} points off"
        return f"{gap} and keeps {' and '.join(kept)}" if kept else gap

    sentences = [
        f"Sorting by score is {_points(by_score.shares.gap)} points off the budget.",
        f"Plain multinomial blending {result(plain.measures)}.",
    ]
    blends = [
        row
        for row in comparison.rows
        if row.policy.strategy in BLENDS
        and (row.personalized or not row.policy.personalizes)
        and row.measures.shares.gap <= plain.measures.shares.gap + _ACCEPTED_GAP
    ]
    best = max(blends, key=_score_kept)
    if _score_kept(best) < _score_kept(plain) + _NOTABLE_GAIN:
        return " ".join([*sentences, "No other blend keeps notably more score near the budget."])
    strength = f" with personalize {best.policy.personalize:g}" * best.policy.personalizes
    sentences.append(
        f"The best blend by score, {best.policy.strategy}{strength}, {result(best.measures)}"
        + (f": {_gain(best.gain)}." if best.gain else ".")
    )
    if (best.measures.hits or 0) < (comparison.row(best.policy.strategy).measures.hits or 0):
        sentences.append(
            f"But {best.policy.strategy} has more hits without personalisation, so these scores "
            "may not tell which types a user wants."
        )
    return " ".join(sentences)


def _score_kept(row: Row) -> float:
    return row.measures.score_kept or 0.0


def _gain(gain: Gain) -> str:
    change = f"{abs(gain.estimate):.1%} {'fewer' if gain.estimate < 0 else 'more'}"
    doubt = "too few users with hits to say how certain that is"
    if gain.interval:
        doubt = f"95% confidence interval {gain.interval[0]:+.1%} to {gain.interval[1]:+.1%}"
    return f"{change} hits than plain multinomial ({doubt})"


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


def _points(gap: float) -> str:
    return f"{100 * gap:.1f}"


def _hits(measures: Measures) -> str:
    """Return the hits with three decimals, or with three digits where clicks are rare."""
    hits = measures.hits or 0.0
    return f"{hits:#.3g}" if 0 < hits < 0.1 else f"{hits:.3f}"


def draw(comparison: Comparison, path: str) -> None:
    """Save a plot of relevance against `personalize`, beside the shares that each row serves."""
    title = f"What each strategy would serve to {counted(comparison.requests, 'request')}"
    with warnings.catch_warnings():
        # A type's name in a script that the font lacks is drawn as boxes, with a warning for each.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        with plots.figure(path, title) as (placeholder,):
            # The panels of `plots.figure` share a vertical axis, which these cannot.
            canvas = placeholder.figure
            placeholder.remove()
            canvas.set_size_inches(12.5, 5.4)
            relevance, overall, first = canvas.subplots(1, 3, width_ratios=[5, 3, 3])
            _draw_relevance(relevance, comparison)
            measures = [row.measures for row in comparison.rows]
            bars = _draw_shares(overall, comparison, [m.shares for m in measures])
            _draw_shares(first, comparison, [m.first_position for m in measures])
            overall.set_title("Shares of all positions", fontsize="medium")
            first.set_title("Shares of the first position", fontsize="medium")
            overall.set_yticks(range(len(measures)), map(_label, comparison.rows))
            names = [name for name, _, _ in _shares_by_type(comparison, [])]
            across = min(len(names), _LEGEND_CHARACTERS // (max(map(cell_len, names)) + 8))
            canvas.legend(bars, names, loc="outside lower right", ncols=across, frameon=False)


def _label(row: Row) -> str:
    strategy = row.policy.strategy
    return f"{strategy} {row.policy.personalize:g}" if strategy in BLENDS else strategy


def _draw_relevance(panel: Any, comparison: Comparison) -> None:
    def relevance(row: Row) -> float:
        return (row.measures.hits or 0.0) if comparison.has_outcomes else 100 * _score_kept(row)

    for strategy, style in zip(BLENDS, plots.styles(), strict=False):
        values = [relevance(comparison.row(strategy, each)) for each in STRENGTHS]
        panel.plot(STRENGTHS, values, label=strategy, zorder=3, **style)
    baselines = [row for row in comparison.rows if row.policy.strategy not in BLENDS]
    for row in baselines:
        panel.plot([0, 1], [relevance(row)] * 2, color="#888888", linestyle=":", linewidth=1.2)
    # Labels are pushed apart from the top down, so that equal baselines stay readable.
    bottom, top = panel.get_ylim()
    spacing, height = (top - bottom) * 0.045, float("inf")
    for row in sorted(baselines, key=relevance, reverse=True):
        height = min(relevance(row), height - spacing)
        panel.annotate(
            f"{row.policy.strategy}: {_points(row.measures.shares.gap)} points off",
            (1, relevance(row)),
            (1.08, height),
            va="center",
            fontsize="small",
            arrowprops={"arrowstyle": "-", "color": "#bbbbbb", "relpos": (0, 0.5)},
        )
    panel.set_ylim(min(bottom, height - spacing), top)
    panel.set_xlim(-0.04, 1.55)
    panel.set_xticks(STRENGTHS)
    panel.spines["bottom"].set_bounds(-0.04, 1)
    panel.set_xlabel("personalize", x=0.35)
    panel.set_ylabel("Hits a slate" if comparison.has_outcomes else "Score kept (%)")
    panel.set_title("Relevance, with the baselines as dotted lines", fontsize="medium")
    panel.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.35, -0.11), ncols=2)


def _draw_shares(panel: Any, comparison: Comparison, rows: Sequence[Shares]) -> list[Any]:
    """Draw a stacked bar for each row, with lines where the budget's types end. Return the bars."""
    from matplotlib import colormaps

    palette: Any = colormaps["tab20"]
    # The pale colours first, so that the budget's lines stand out and no type looks like a curve.
    colours = [*palette.colors[1::2], *palette.colors[::2]]
    bars, lefts, boundary = [], [0.0] * len(rows), 0.0
    for number, (_, budget, shares) in enumerate(_shares_by_type(comparison, rows)):
        widths, colour = [100 * share for share in shares], colours[number % len(colours)]
        hatch = "///" if number >= len(colours) else None
        bars.append(panel.barh(range(len(rows)), widths, left=lefts, color=colour, hatch=hatch))
        lefts = [left + width for left, width in zip(lefts, widths, strict=True)]
        boundary += 100 * budget
        panel.axvline(boundary, color="black", linestyle="--", linewidth=0.9)
    panel.set_xlim(0, 100)
    panel.set_ylim(len(rows) - 0.4, -0.6)
    panel.set_yticks([])
    panel.set_xlabel("% (dashed lines: the budget)")
    return bars
