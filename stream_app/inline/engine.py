"""Blends and logs records without waiting for Kafka or Redis."""

# The threads would otherwise import these three on first use, and a child that is forked during an
# import waits for that module's lock for ever.
import concurrent.futures.thread  # noqa: F401
import encodings.idna
import encodings.utf_8_sig  # noqa: F401
import os
import threading
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from blending.cache import reset_after_fork
from blending.slate import MAX_POSITIONS
from stream_app.agents.dead_letters import DeadLetterLog, as_invalid_record
from stream_app.agents.misread_log import MisreadLog
from stream_app.config.settings import Settings
from stream_app.events.dead_letters import InvalidRecord, Reason, dead_letter
from stream_app.events.formats.mapping_file import load_mapping
from stream_app.events.formats.translator import Translator
from stream_app.inline.engagements import engagement_records
from stream_app.inline.saved_policies import SavedPolicies
from stream_app.kafka import patches
from stream_app.kafka.records import Headers, Outgoing
from stream_app.kafka.security import security_options
from stream_app.logs import Outage, log
from stream_app.serving.blender import LongSlate, blend_record
from stream_app.spool.folder import Spool
from stream_app.spool.losses import new_serial
from stream_app.spool.sender import SpoolSender
from stream_app.store.client.connection import Keyspace
from stream_app.store.policies.watcher import PolicyWatcher

FLUSH_SECONDS = 5.0

_FIRST_READ_SECONDS = 2.0
_UPKEEP_SECONDS = 0.5
# Less than a worker keeps, so that large bad requests do not crowd impressions out of the spool.
_LETTER_PAYLOAD_BYTES = 64 * 2**10
_MAX_TRACE_CHARACTERS = 512
_LEFT_OUT = (
    "the record is no request: it does not match `where` under the field mapping's candidates"
)


def trace_headers(traceparent: str | None, tracestate: str | None = None) -> Headers:
    """Return the record headers of a W3C trace context, without overlong or non-ASCII values."""
    if not traceparent:
        return ()
    return [
        (name, value.encode())
        for name, value in (("traceparent", traceparent), ("tracestate", tracestate))
        if value and len(value) <= _MAX_TRACE_CHARACTERS and value.isascii()
    ]


def now_ms() -> int:
    return time.time_ns() // 1_000_000


class Engine:
    """One process's policies, spool and background threads. Threads may share it.

    The constructor starts the threads, waits for no server, and raises UserError for settings that
    cannot work. A forked child must not use its parent's engine. `parent` is the parent's
    watcher, whose policies serve at first if they are current or none are saved.
    """

    def __init__(
        self, settings: Settings, folder: Path, parent: PolicyWatcher | None = None
    ) -> None:
        patches.install()
        security_options(settings)
        self.translator = Translator(load_mapping(settings.fields_file))
        self._misreads = MisreadLog(self.translator)
        self._settings, self._seed = settings, settings.seed
        self._keyspace = Keyspace(settings)
        self.policies = PolicyWatcher(self._keyspace)
        self._saved = SavedPolicies(folder)
        saved = self._saved.load()
        if parent and (not saved or (parent.has_read_redis and parent.is_current())):
            saved = parent.entries
        self._has_saved_policies = bool(saved)
        self.policies.assume(saved or {})
        self.spool = Spool(
            folder, settings.spool_max_bytes, refuses_when_full=settings.spool_when_full == "refuse"
        )
        self.sender = SpoolSender(settings, self.spool, self.policies.data_faults)
        #: How many records were rejected, by reason.
        self.rejected: Counter[Reason] = Counter(dict.fromkeys(Reason, 0))
        self.unscored_candidates = self.untyped_candidates = 0
        self._counting = threading.Lock()
        self._dead_letter_log = DeadLetterLog()
        self._first_read_deadline = time.monotonic() + _FIRST_READ_SECONDS
        self._stopping = threading.Event()
        self._chores: dict[Callable[[], None], Outage] = {
            chore: Outage(f"Cannot {what}.", f"Can {what} again.")
            for chore, what in (
                (self.spool.survey, "list the spool's folder"),
                (self.spool.sync, "flush the spool to its disk"),
                (self._save_policies, "save the policies for the next start"),
            )
        }
        self._do(self.spool.survey)
        self._upkeep = threading.Thread(target=self._keep_up, name="spool-upkeep", daemon=True)
        self.policies.start()
        self.sender.thread.start()
        self._upkeep.start()

    @property
    def knows_policies(self) -> bool:
        """Whether policies were read or were saved. Until then, slates are sorted by score."""
        return self.policies.has_read_redis or self._has_saved_policies

    @property
    def is_alive(self) -> bool:
        return self.sender.thread.is_alive() and self._upkeep.is_alive()

    def wait_for_policies(self) -> None:
        """Block until Redis has answered or failed, but not past two seconds after the start."""
        self.policies.first_attempt.wait(max(self._first_read_deadline - time.monotonic(), 0))
        if self.policies.has_read_redis:
            self._do(self._save_policies)
            if not self.policies.current.policies:
                log.warning("No policy is set yet: see `slateblend budget set`.")
        elif self._has_saved_policies:
            log.warning("Redis has not answered; the saved policies are in force.")
        else:
            log.error("Redis has not answered and no policies are saved; slates go by score.")

    def translate(self, payload: bytes, headers: Headers) -> bytes:
        """Return a candidates record after the field mapping.

        Raises InvalidRecord, having logged a dead letter.
        """
        try:
            translated = self.translator.to_json("candidates", payload)
            if translated is None:
                raise InvalidRecord(Reason.INVALID_FIELD, _LEFT_OUT)
        except Exception as error:
            raise self.reject("candidates", error, payload, headers) from None
        return translated

    def blend(
        self,
        payload: bytes,
        headers: Headers,
        arrival_ms: int,
        translated: bytes | None = None,
        most_positions: int = MAX_POSITIONS,
    ) -> bytes:
        """Return a candidates record's impression, once that is in the spool.

        `translated` is what `translate` gave, if the caller has needed it already. Raises
        InvalidRecord, having logged a dead letter, SpoolFull, or LongSlate.
        """
        policies, text = self.policies, translated or self.translate(payload, headers)
        try:
            blended = blend_record(
                text,
                policies.current,
                self._seed,
                arrival_ms,
                policies.personalizer,
                most_positions,
            )
        except LongSlate:
            raise
        except Exception as error:
            raise self.reject("candidates", error, payload, headers) from None
        impression = blended.impression
        unscored, untyped = blended.unscored_candidates, blended.untyped_candidates
        record = Outgoing(impression, blended.request_id.encode(), headers, arrival_ms)
        self.spool.append("impressions", (record,))
        self._misreads.coverage.observe(impression)
        if unscored or untyped:
            with self._counting:
                self.unscored_candidates += unscored
                self.untyped_candidates += untyped
                self._misreads.has_untyped_candidates |= bool(untyped)
        return impression

    def engage(self, payload: bytes, headers: Headers, arrival_ms: int) -> int:
        """Put an engagement, or all of an array of them, in the spool, and return how many.

        Raises InvalidRecord, having logged a dead letter and no engagement, or SpoolFull.
        """
        try:
            records = engagement_records(payload, headers, arrival_ms, self.translator)
        except Exception as error:
            raise self.reject("engagements", error, payload, headers) from None
        if records:
            self.spool.append("engagements", records)
        return len(records)

    def reject(
        self, kind: str, cause: Exception, payload: bytes, headers: Headers
    ) -> InvalidRecord:
        """Log a dead letter for a record of this kind, and return the error to raise."""
        error, serial = as_invalid_record(cause), new_serial()
        topic = self._settings.topic(kind)
        letter = dead_letter(
            error, payload, topic=topic, offset=serial, keep_bytes=_LETTER_PAYLOAD_BYTES
        )
        record = Outgoing(letter, b"%d" % serial, headers, now_ms())
        self.spool.append("dead-letters", (record,), may_refuse=False)
        with self._counting:
            self.rejected[error.reason] += 1
        self._dead_letter_log.write(error)
        return error

    def close(self, flush_seconds: float = FLUSH_SECONDS) -> None:
        """Give Kafka up to `flush_seconds` to confirm the spool, and leave the rest on the disk."""
        self._stopping.set()
        self.policies.stop()
        self._upkeep.join(flush_seconds)
        self._misreads.write(self.policies.current)
        self._do(self.spool.survey)
        self.sender.stop(flush_seconds)
        self.spool.close()
        self._do(self._save_policies)
        try:
            self.spool.survey()
            self.spool.sync(everything=True)
        except OSError as error:
            log.error("Cannot flush the spool to its disk.", error=str(error))
        if self.spool.used_bytes:
            log.warning(
                "Records remain in the spool; another process with this folder will send them.",
                bytes=self.spool.used_bytes,
                folder=str(self.spool.folder),
            )
        if lost := sum(self.spool.losses.totals().values()):
            log.error("This process could not log some records.", lost_in_all=lost)
        self._keyspace.close()

    def _keep_up(self) -> None:
        while not self._stopping.wait(_UPKEEP_SECONDS):
            self.spool.store_overflow()
            self.spool.store_losses()
            self._misreads.write(self.policies.current)
            for chore in self._chores:
                self._do(chore)

    def _do(self, chore: Callable[[], None]) -> None:
        try:
            chore()
        except OSError as error:
            self._chores[chore].continues(error)
        else:
            self._chores[chore].ends()

    def _save_policies(self) -> None:
        if self.policies.has_read_redis:
            self._saved.save(self.policies.entries)


os.register_at_fork(after_in_child=reset_after_fork)
