"""Say which slates were too young to evaluate, and allow for engagements that are still missing."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

from blending.evaluation.estimators import Evaluation, with_warning
from blending.evaluation.maturity import Maturity
from stream_app.durations import describe_duration
from stream_app.plurals import counted

# The missing share is itself a rough estimate, so intervals leave room for twice as much. Beyond
# one standard error, its own error would matter too much.
_ROOM_PER_MISSING = 2
_TOLERATED_ERRORS = 1
_TOO_SHORT = (
    "the log ends too soon for its engagements' delays: the slates that were used lack roughly "
    "{:g}% of their reward, so the estimates are too low; dump the engagements again later"
)
_BARE_EDGES = {
    "youngest": (
        "the youngest slates have far fewer engagements than the others, as when a log ends before "
        "they have arrived, so the estimates may be too low; dump the engagements again later, or "
        "leave those slates out with --min-age"
    ),
    "oldest": (
        "the oldest slates have far fewer engagements than the others, as when the engagements' "
        "file starts later than the impressions', so the estimates may be too low; dump both for "
        "the same period"
    ),
}


def note_on_young(maturity: Maturity, young: int) -> str:
    end = datetime.fromtimestamp(0, UTC) + timedelta(seconds=maturity.end)
    age = maturity.end - maturity.cutoff
    when = f"less than {describe_duration(age)} before" if age >= 1 else "after"
    what = (
        "slate[s] [was|were] left out as too young for [its|their] engagements to have arrived: "
        "[it was|they were] served"
    )
    return f"{counted(young, what)} {when} the log ends, at {end:%Y-%m-%d %H:%M:%S} UTC"


def allowing_for_missing(result: Evaluation, maturity: Maturity) -> Evaluation:
    """Return the result with room in its intervals for the engagements that its slates lack.

    It also gets a warning if those are too many, or if there are only signs of them.
    """
    low, high = result.interval
    error = min(result.estimate - low, high - result.estimate) / 2
    missing = maturity.missing or 0.0
    if missing:
        result = _with_room(result, _ROOM_PER_MISSING * missing)
    if missing * abs(result.estimate) > _TOLERATED_ERRORS * error:
        return with_warning(result, _TOO_SHORT.format(float(f"{100 * missing:.2g}")))
    return with_warning(result, _BARE_EDGES[maturity.bare_edge]) if maturity.bare_edge else result


def _with_room(result: Evaluation, share: float) -> Evaluation:
    """Extend each interval away from 0, by this share of its estimate."""

    def widened(estimate: float, interval: tuple[float, float]) -> tuple[float, float]:
        return interval[0] + share * min(estimate, 0), interval[1] + share * max(estimate, 0)

    estimators = {
        name: replace(
            each,
            interval=widened(each.estimate, each.interval),
            by_type={kind: (own[0], widened(*own)) for kind, own in each.by_type.items()},
        )
        for name, each in result.estimators.items()
    }
    interval = widened(result.estimate, result.interval)
    return replace(result, interval=interval, estimators=estimators)
