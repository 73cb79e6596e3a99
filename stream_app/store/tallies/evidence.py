"""What the scripts have newly counted, on its way to the alert rules."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from blending.portable import Floats
from stream_app.store.tallies.layout import (
    ITEM_BYTES,
    SERIES_BYTES,
    TYPE_BYTES,
    VIEWED_BIT,
    type_id,
)


class SlateGroup(msgspec.Struct, array_like=True):
    """Slates that are judged on the same terms."""

    scope: str
    arm: str | None
    budget: dict[str, float]
    tolerance: float
    protect: list[str] | None
    has_expected: bool
    # Of the latest request, to tell later whether its traffic still belongs to this scope.
    surface: str
    market: str | None
    # float32. For each slate: its index in the batch, its length, each budgeted type's count, and,
    # if `has_expected`, each one's expected count.
    rows: bytes
    # Under `hold`, a byte for each slate and budgeted type: its pool's size, up to the length.
    pools: bytes = b""


class BatchEvidence(msgspec.Struct, array_like=True):
    groups: list[SlateGroup]
    latest_dead_letter: str | None


class SlateCounts(NamedTuple):
    group: SlateGroup
    lengths: Floats
    served: Mapping[str, Floats]
    expected: Mapping[str, Floats] | None
    pool_sizes: Mapping[str, Floats] | None


class Views(NamedTuple):
    """[slate, position] arrays."""

    viewed: NDArray[np.bool]
    type_ids: NDArray[np.bytes_]

    def of_type(self, content_type: str) -> NDArray[np.bool]:
        matches: NDArray[np.bool] = self.type_ids == np.bytes_(type_id(content_type))
        return matches


@dataclass(frozen=True)
class Intake:
    accepted: int = 0
    refused: int = 0

    def __add__(self, other: "Intake") -> "Intake":
        return Intake(self.accepted + other.accepted, self.refused + other.refused)

    @property
    def refused_share(self) -> float:
        return self.refused / (self.accepted + self.refused or 1)


@dataclass
class Evidence:
    # A stream id for each shard, with spaces between them.
    cursor: bytes
    # Whether more was waiting than this holds.
    partial: bool = False
    slates: list[SlateCounts] = field(default_factory=list)
    views: dict[bytes, Views] = field(default_factory=dict)
    # Candidates and impressions.
    requests: Intake = field(default_factory=Intake)
    engagements: Intake = field(default_factory=Intake)
    latest_dead_letter: str | None = None


_decode_batch = msgspec.msgpack.Decoder(BatchEvidence).decode
_ITEM = np.dtype([("item", f"S{ITEM_BYTES}"), ("type", f"S{TYPE_BYTES}")])


def gather_evidence(evidence: Evidence, entries: Iterable[Mapping[bytes, bytes]]) -> Evidence:
    """Joins entries up, since the rules cost far less per slate on long arrays."""
    groups: dict[object, tuple[SlateGroup, list[Floats]]] = {}
    viewed_slates: defaultdict[bytes, list[bytes]] = defaultdict(list)
    for entry in entries:
        if b"views" in entry:
            _split_by_series(entry[b"views"], viewed_slates)
            continue
        batch = _decode_batch(entry[b"batch"])
        intake = [int(count) for count in entry[b"intake"].split()]
        evidence.requests += Intake(*intake[0::2])
        evidence.engagements += Intake(*intake[1::2])
        evidence.latest_dead_letter = batch.latest_dead_letter or evidence.latest_dead_letter
        counted = np.frombuffer(entry[b"counted"], np.uint8) == ord("1")
        for group in batch.groups:
            width = 2 + len(group.budget) * (1 + group.has_expected)
            rows = np.frombuffer(group.rows, "<f4").reshape(-1, width).astype(float)
            if group.pools:
                pools = np.frombuffer(group.pools, np.uint8).reshape(len(rows), -1)
                rows, width = np.hstack([rows, pools]), width + len(group.budget)
            rows = rows[counted[rows[:, 0].astype(int)]]
            if len(rows):
                key = (group.scope, group.arm, *group.budget.items(), group.tolerance, width)
                key += (str(group.protect),)
                groups[key] = group, [*groups[key][1], rows] if key in groups else [rows]
    evidence.slates = [_slates(group, np.vstack(parts)) for group, parts in groups.values()]
    evidence.views = {series: _views(slates) for series, slates in viewed_slates.items()}
    return evidence


def _slates(group: SlateGroup, rows: Floats) -> SlateCounts:
    served = dict(zip(group.budget, rows.T[2:], strict=False))
    expected = dict(zip(group.budget, rows.T[2 + len(served) :], strict=False))
    pools = dict(zip(group.budget, rows.T[2 + 2 * len(served) :], strict=False))
    return SlateCounts(group, rows[:, 1], served, expected or None, pools or None)


def _split_by_series(packed: bytes, slates: defaultdict[bytes, list[bytes]]) -> None:
    at = 0
    while at < len(packed):
        start = at + SERIES_BYTES + 1
        end = start + packed[start - 1] * (1 + _ITEM.itemsize)
        slates[packed[at : at + SERIES_BYTES]].append(packed[start:end])
        at = end


def _views(slates: list[bytes]) -> Views:
    lengths = [len(slate) // (1 + _ITEM.itemsize) for slate in slates]
    width = max(lengths)
    pairs = list(zip(slates, lengths, strict=True))
    states = b"".join(slate[:length].ljust(width, b"\0") for slate, length in pairs)
    items = b"".join(slate[length:].ljust(width * _ITEM.itemsize, b"\0") for slate, length in pairs)
    return Views(
        (np.frombuffer(states, np.uint8) & VIEWED_BIT).astype(bool).reshape(-1, width),
        np.frombuffer(items, _ITEM)["type"].reshape(-1, width),
    )
