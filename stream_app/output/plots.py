"""Plots, in one style. They need the `plots` extra."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from itertools import cycle
from typing import Any

from stream_app.errors import UserError

MISSING = "plots need matplotlib: in the clone, pip install '.[plots]'"

# Okabe and Ito's colours, each with a marker of its own, so that colour is never the only cue.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#555555")


def can_plot() -> bool:
    return find_spec("matplotlib") is not None


def styles() -> Iterator[dict[str, Any]]:
    return ({"color": c, "marker": m} for c, m in cycle(zip(_COLOURS, "osD^vX", strict=True)))


@contextmanager
def figure(path: str, title: str, panels: int = 1) -> Iterator[Any]:
    """Yield a row of panels to draw on, then save the figure in the format of `path`'s suffix.

    Raises UserError if matplotlib is missing or the suffix is not supported.
    """
    if not can_plot():
        raise UserError(MISSING)
    import matplotlib
    from matplotlib.figure import Figure

    style: Any = {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}
    with matplotlib.rc_context(style):
        canvas = Figure(figsize=(3.6 * panels + 3, 3.9), layout="constrained", dpi=110)
        canvas.suptitle(title)
        yield canvas.subplots(1, panels, squeeze=False, sharey=True)[0]
        try:
            canvas.savefig(path)
        except ValueError:
            raise UserError(f"cannot write {path}: end its name in .png, .svg or .pdf") from None
