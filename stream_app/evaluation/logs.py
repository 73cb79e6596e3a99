"""Join a file of impressions with a file of engagements, on disk, so that any size fits."""

import sqlite3
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Annotated

import msgspec
from msgspec import Meta

from blending.evaluation.logged import LoggedSlate
from blending.names import canonical_name
from blending.slate import MAX_POSITIONS
from stream_app.events.dead_letters import InvalidRecord
from stream_app.events.engagements import VIEW, read_engagement
from stream_app.events.json_text import RecordDecoder
from stream_app.events.served import read_served
from stream_app.files.records import FileRecord

_Probability = Annotated[float, Meta(gt=0, le=1 + 1e-9)]
_Count = Annotated[int, Meta(ge=0, le=10**9)]
_ACTIONS_LISTED = 20


class _Item(msgspec.Struct, gc=False):
    item_id: str | int
    content_type: str
    rank: _Count
    propensity: _Probability | None
    step_probability: _Probability

    def __post_init__(self) -> None:
        self.content_type = canonical_name(self.content_type)


class _Policy(msgspec.Struct, gc=False):
    strategy: str
    budget: dict[str, float]
    probabilities: dict[str, float] | None = None
    scope: str | None = None
    version: str | None = None
    arm: str | None = None
    personalize: float | None = None


class LoggedImpression(msgspec.Struct, gc=False):
    """The fields of an impression that off-policy evaluation needs, with canonical names."""

    request_id: str | int
    policy: _Policy
    slate_size: Annotated[int, Meta(ge=1, le=MAX_POSITIONS)]
    pool_sizes: dict[str, _Count]
    items: Annotated[list[_Item], Meta(max_length=MAX_POSITIONS)]
    surface: str = "default"
    market: str | None = None
    user_id: str | int | None = None

    def __post_init__(self) -> None:
        self.surface = canonical_name(self.surface)
        self.market = self.market and canonical_name(self.market)
        self.pool_sizes = {canonical_name(name): n for name, n in self.pool_sizes.items()}
        drawn_by = self.policy.probabilities or self.policy.budget
        self.policy.probabilities = {canonical_name(name): p for name, p in drawn_by.items()}


_impressions = RecordDecoder(LoggedImpression, strict=False)


@dataclass(frozen=True)
class Reward:
    """Which engagements count as reward, and how they are added up."""

    #: The action that counts. None means every action except views.
    action: str | None
    #: Sum the engagements' values, rather than count them.
    by_value: bool


class JoinedLog:
    """Joins impressions with their engagements in a temporary SQLite database.

    Call `load_engagements` first, and then iterate over `slates`. Records that are invalid,
    repeated, unmatched or from another ranker are skipped and counted.
    """

    def __init__(self, reward: Reward) -> None:
        self._reward = reward
        self.actions: Counter[str] = Counter()
        self.faults: Counter[str] = Counter()
        self.first_faults: dict[str, str] = {}
        self.repeats = self.foreign = self.unmatched = 0
        self.has_values = False
        # An empty name is a temporary file, which SQLite deletes.
        self._database = sqlite3.connect("")
        self._database.executescript(
            """
            PRAGMA journal_mode = OFF;
            PRAGMA cache_size = -32000;
            CREATE TABLE seen (request TEXT PRIMARY KEY) WITHOUT ROWID;
            CREATE TABLE engagements (
                request TEXT, identity BLOB, item TEXT, type TEXT, amount REAL, has_id INTEGER,
                PRIMARY KEY (request, identity, type)
            ) WITHOUT ROWID;
            """
        )

    def close(self) -> None:
        self._database.close()

    def load_engagements(self, records: Iterable[FileRecord]) -> None:
        statement = "INSERT OR IGNORE INTO engagements VALUES (?, ?, ?, ?, ?, ?)"
        self.unmatched = self._database.executemany(statement, self._rows(records)).rowcount

    def slates(
        self, records: Iterable[FileRecord]
    ) -> Iterator[tuple[LoggedImpression, LoggedSlate]]:
        """Yield the first impression of each request, together with its slate and rewards."""
        for record in records:
            impression = self._read_impression(record)
            if impression is None:
                continue
            request, items = str(impression.request_id), impression.items
            if not self._database.execute(
                "INSERT OR IGNORE INTO seen VALUES (?)", [request]
            ).rowcount:
                self.repeats += 1
                continue
            slate = LoggedSlate(
                [item.content_type for item in items],
                [item.rank for item in items],
                [item.propensity for item in items],
                [item.step_probability for item in items],
                self._rewards(request, items),
                impression.pool_sizes,
                impression.slate_size,
                impression.policy.strategy,
                impression.policy.probabilities or {},
                str(impression.user_id or request),
                [canonical_name(name) for name, share in impression.policy.budget.items() if share]
                if impression.policy.personalize
                else (),
            )
            yield impression, slate

    def _rows(self, records: Iterable[FileRecord]) -> Iterator[tuple[object, ...]]:
        for record in records:
            try:
                event = read_engagement(record.payload)
            except InvalidRecord as error:
                self._note_fault("engagements", record, error)
                continue
            if event.action == self._reward.action or len(self.actions) < _ACTIONS_LISTED:
                self.actions[event.action] += 1
            wanted = self._reward.action
            if event.action == wanted or (wanted is None and event.action != VIEW):
                amount = event.value if self._reward.by_value else 1.0
                self.has_values = self.has_values or bool(event.value)
                kind = event.content_type or ""
                yield (
                    event.request_id,
                    event.identity,
                    event.item_id,
                    kind,
                    amount,
                    event.has_own_id,
                )

    def _read_impression(self, record: FileRecord) -> LoggedImpression | None:
        try:
            return _impressions.decode_clean(record.payload) or _impressions.decode(record.payload)
        except InvalidRecord as error:
            try:
                is_foreign = read_served(record.payload).policy.strategy is None
            except InvalidRecord:
                is_foreign = False
            if is_foreign:
                self.foreign += 1
            else:
                self._note_fault("impressions", record, error)
            return None

    def _rewards(self, request: str, items: list[_Item]) -> list[float]:
        """Return the reward at each position of a slate, counting each engagement once."""
        rewards = [0.0] * len(items)
        counted = set()
        query = "SELECT identity, item, type, amount, has_id FROM engagements WHERE request = ?"
        for identity, item_id, kind, amount, has_id in self._database.execute(query, [request]):
            matches = [at for at, item in enumerate(items) if str(item.item_id) == item_id]
            if matches:
                self.unmatched -= 1
                position = next(
                    (at for at in matches if items[at].content_type == kind), matches[0]
                )
                if (mark := (identity, None if has_id else position)) not in counted:
                    counted.add(mark)
                    rewards[position] += amount
        return rewards

    def _note_fault(self, kind: str, record: FileRecord, error: InvalidRecord) -> None:
        self.faults[kind] += 1
        self.first_faults.setdefault(kind, f"line {record.line}: {error.detail}")
