"""Prints figures as rows of the tables in docs/performance.md."""

from collections.abc import Sequence
from statistics import median


def heading(title: str) -> None:
    print(f"\n| {title} | Median | Range | Target |\n| --- | --- | --- | --- |", flush=True)


def row(label: str, values: Sequence[float], unit: str, target: str = "") -> None:
    def shown(value: float) -> str:
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

    spread = f"{shown(min(values))} to {shown(max(values))}" if len(values) > 1 else ""
    print(f"| {label} | {shown(median(values))}{unit} | {spread} | {target} |", flush=True)


def ratio(label: str, above: Sequence[float], below: Sequence[float], target: str = "") -> None:
    """Of figures from the same round, so that the machine's moods cancel."""
    row(
        label, [a / b for a, b in zip(above, below, strict=True)], "\N{MULTIPLICATION SIGN}", target
    )
