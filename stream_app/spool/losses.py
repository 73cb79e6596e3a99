"""Counts the records that could not be logged, and reports them as dead letters."""

import secrets
import threading
import time
from collections import Counter
from collections.abc import Iterable
from typing import Literal

import msgspec

from stream_app.config.settings import Settings
from stream_app.events.dead_letters import InvalidRecord, Reason, dead_letter
from stream_app.kafka.records import Outgoing
from stream_app.logs import log

Cause = Literal["full", "disk", "damaged", "refused"]

CAUSES: dict[Cause, str] = {
    "full": "the spool had reached SLATEBLEND_SPOOL_MAX_BYTES",
    "disk": "the spool's disk was full or could not be written",
    "damaged": "they were torn or corrupt in the spool",
    "refused": "the broker refused them",
}

# Enough to pass the alert's threshold behind a full spool's backlog, without flooding the monitor.
_MAX_LETTERS = 20_000
_SECONDS_BETWEEN_LOGS = 10


class Loss(msgspec.Struct, frozen=True):
    """Some records that will never reach their topic. The spool stores it as JSON."""

    kind: str
    cause: Cause
    count: int
    #: The `offset` of its first dead letter, so that a loss that is reported twice counts once.
    serial: int


def new_serial() -> int:
    """Return an `offset` for the dead letter of a record that was never on a topic.

    The monitor counts letters with the same place and payload once, so each needs a number of its
    own. It has 52 bits, which every JSON reader keeps exactly.
    """
    return secrets.randbits(52)


class LossCounter:
    """One process's lost records. Threads may share it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._totals: Counter[tuple[str, Cause]] = Counter()
        self._unreported: Counter[tuple[str, Cause]] = Counter()
        self._logged_at: dict[Cause, float] = {}

    def add(self, kind: str, cause: Cause, count: int, error: OSError | None = None) -> None:
        """Count lost records, and log each cause at most once in ten seconds."""
        now = time.monotonic()
        with self._lock:
            self._totals[kind, cause] += count
            self._unreported[kind, cause] += count
            if now < self._logged_at.get(cause, float("-inf")) + _SECONDS_BETWEEN_LOGS:
                return
            self._logged_at[cause], total = now, self._totals.total()
        details = {"error": str(error)} if error else {}
        log.error(f"Records are lost: {CAUSES[cause]}.", kind=kind, lost_in_all=total, **details)

    def totals(self) -> dict[tuple[str, Cause], int]:
        """Return how many records were lost so far, by their topic's kind and the cause."""
        with self._lock:
            return dict(self._totals)

    @property
    def has_unreported(self) -> bool:
        return bool(self._unreported)

    def take_unreported(self) -> list[Loss]:
        with self._lock:
            counts, self._unreported = self._unreported, Counter()
        return [Loss(kind, cause, count, new_serial()) for (kind, cause), count in counts.items()]

    def put_back(self, losses: Iterable[Loss]) -> None:
        """Undo `take_unreported`, for losses that could be neither stored nor sent."""
        with self._lock:
            for loss in losses:
                self._unreported[loss.kind, loss.cause] += loss.count


def letters_for(losses: Iterable[Loss], settings: Settings) -> list[Outgoing]:
    """Return a dead letter for each lost record, so that the `dead_letters` alert counts them.

    Past 20,000 letters, each further loss gets only one, which still states its count.
    """
    letters: list[Outgoing] = []
    for loss in losses:
        detail = f"{loss.count:,} {loss.kind} could not be logged: {CAUSES[loss.cause]}"
        error, topic = InvalidRecord(Reason.OUTPUT_REFUSED, detail), settings.topic(loss.kind)
        count = max(1, min(loss.count, _MAX_LETTERS - len(letters)))
        letters += [
            Outgoing(dead_letter(error, None, topic=topic, offset=serial), b"%d" % serial)
            for serial in range(loss.serial, loss.serial + count)
        ]
    return letters
