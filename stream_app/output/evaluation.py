"""Formats the results of `slateblend evaluate` as tables, JSON or a plot."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from blending.evaluation.estimators import DEFAULT_ESTIMATOR, Estimate, Evaluation
from blending.evaluation.logged import CannotEvaluate
from stream_app.evaluation.logs import Reward
from stream_app.output import plots
from stream_app.output.terminal import console, print_json, printable, table
from stream_app.plurals import counted

Figure = tuple[float, tuple[float, float]]

_NOTHING: Figure = (0.0, (0.0, 0.0))
_UNCHECKED = (
    "too few impressions or engagements have timestamps to tell whether all engagements had arrived"
)
_ASSUMES = {
    "item_position": "an item's reward depends only on its position",
    "cascade": "it may also depend on the items above",
    "slate": "it may depend on the whole slate",
}


@dataclass(frozen=True)
class Report:
    """The result of an off-policy evaluation.

    If a content type was swept, `swept` names it and `points` has the result for each share.
    """

    result: Evaluation
    notes: list[str]
    reward: Reward
    swept: str | None
    points: Mapping[float, Evaluation | CannotEvaluate]
    #: The number of slates that were left out as too young, or None if the log's times cannot tell.
    young: int | None

    def print(self, as_json: bool) -> None:
        if as_json:
            print_json(self._document())
            return
        result, screen = self.result, console()
        notes = [note for note in self.notes if note not in result.warnings]
        notes += [_UNCHECKED] * (self.young is None)
        for warning in result.warnings:
            screen.print(printable(f"WARNING: {warning}."), "", style="bold red", sep="\n")
        unusable = "no support" if any("no support" in n for n in self.notes) else "too few samples"
        screen.print(
            f"{self._unit}: {_shown((result.estimate, result.interval))} under the target, against "
            f"{result.logged:.4g} as logged, over {counted(result.slates, 'slate')}.\n"
        )
        by_type = result.estimators[DEFAULT_ESTIMATOR].by_type
        screen.print(
            table(
                ("type", "estimate (95% confidence interval)"),
                ((n, _shown(f)) for n, f in by_type.items()),
            )
        )
        rows = (
            (
                name + " (default)" * (name == DEFAULT_ESTIMATOR),
                _shown((each.estimate, each.interval)) if _is_shown(each) else unusable,
                f"{each.effective_samples:,.0f}",
                _ASSUMES.get(name, ""),
            )
            for name, each in result.estimators.items()
        )
        headings = (
            "estimator",
            "estimate (95% confidence interval)",
            "effective samples",
            "assumes that",
        )
        screen.print("", table(headings, rows, range(2, 3)))
        if self.swept:
            screen.print("", self._sweep_table())
        for note in notes:
            screen.print(printable(f"Note: {note}."))

    def plot(self, path: str) -> None:
        answered = self._answered
        shares = [100 * share for share in answered]
        with plots.figure(path, f"What each share of {self.swept} would have earned") as (panel,):
            for name, style in zip([None, *self._types[:5]], plots.styles(), strict=False):
                figures = [_figure(each, name) for each in answered.values()]
                panel.plot(
                    shares, [value for value, _ in figures], label=name or "all types", **style
                )
                low, high = ([interval[end] for _, interval in figures] for end in (0, 1))
                panel.fill_between(shares, low, high, color=style["color"], alpha=0.15, linewidth=0)
            panel.set_xlabel(f"Budget of {self.swept} (%)")
            panel.set_ylabel(f"{self._unit}, 95% confidence interval")
            if self.result.warnings:
                panel.set_title("These intervals may not hold: see the warning", fontsize="small")
            panel.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))

    @property
    def _unit(self) -> str:
        what = f"{self.reward.action!r} engagements" if self.reward.action else "engagements"
        return (
            f"Value of {what} per slate"
            if self.reward.by_value
            else f"{what[0].upper()}{what[1:]} per slate"
        )

    @property
    def _answered(self) -> dict[float, Estimate]:
        """The default estimator's result for each swept share at which it has one."""
        points = self.points.items()
        return {
            s: each.estimators[DEFAULT_ESTIMATOR]
            for s, each in points
            if isinstance(each, Evaluation) and _is_shown(each.estimators[DEFAULT_ESTIMATOR])
        }

    @property
    def _types(self) -> list[str]:
        return list(self.result.estimators[DEFAULT_ESTIMATOR].by_type)

    def _sweep_table(self) -> Any:
        answered, names = self._answered, [None, *self._types]
        rows = [
            [
                f"{share:.0%}",
                *(_shown(_figure(each, name)) for name in names),
                f"{each.effective_samples:,.0f}",
            ]
            if (each := answered.get(share))
            else [f"{share:.0%}", "the log cannot answer"]
            for share in self.points
        ]
        headings = [
            printable(heading) for heading in (f"share of {self.swept}", "all types", *self._types)
        ]
        return table([*headings, "effective samples"], rows, range(1))

    def _document(self) -> dict[str, Any]:
        result = self.result
        document = {
            "estimator": DEFAULT_ESTIMATOR,
            **_as_json(result.estimators[DEFAULT_ESTIMATOR]),
            "logged": result.logged,
            "slates": result.slates,
            "young_slates": self.young,
            "unsupported": result.unsupported,
            "unsupported_by_type": result.unsupported_by_type,
            "estimators": {name: _as_json(each) for name, each in result.estimators.items()},
            "notes": self.notes,
            "warnings": result.warnings,
        }
        if self.swept:
            answered = self._answered
            document["sweep"] = [
                {"content_type": self.swept, "share": share}
                | (
                    _as_json(answered[share])
                    if share in answered
                    else {"estimate": None, "reason": _reason(each)}
                )
                for share, each in self.points.items()
            ]
        return document


def _is_shown(estimate: Estimate) -> bool:
    return estimate.reliable or estimate.tentative


def _reason(point: Evaluation | CannotEvaluate) -> str:
    return point.notes[0] if isinstance(point, Evaluation) else str(point)


def _figure(estimate: Estimate, content_type: str | None) -> Figure:
    if content_type is None:
        return estimate.estimate, estimate.interval
    return estimate.by_type.get(content_type, _NOTHING)


def _shown(figure: Figure) -> str:
    value, (low, high) = figure
    return f"{value:.4g} ({low:.3g} to {high:.3g})"


def _as_json(estimate: Estimate) -> dict[str, Any]:
    by_type = {name: {"estimate": e, "interval": i} for name, (e, i) in estimate.by_type.items()}
    return vars(estimate) | {"by_type": by_type}
