"""Recognises bots and heavy users, who get the plain budget and are left out of the fit."""

import hashlib
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: Two hashes for each request. A bot that changes its id is still known by its scores.
SENDER = np.dtype([("user", "<u8"), ("scores", "<u8")])

# A sender is heavy who has more than all of these: ten requests, 1% of the requests, and five
# times as many as the median sender.
_REQUESTS, _SHARE, _FACTOR = 10, 0.01, 5


def sender_of(user_id: str | None, tops: Sequence[Sequence[float]]) -> tuple[int, int]:
    """Return a request's `SENDER`. An anonymous request's scores stand in for its user."""
    scores = _scores_hash(tops)
    return scores if user_id is None else _hash(user_id.encode(errors="replace")), scores


def _scores_hash(tops: Sequence[Sequence[float]]) -> int:
    scores = list(chain.from_iterable(tops))
    return _hash(struct.pack(f"<{len(scores)}d", *scores))


def _hash(data: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(data, digest_size=8).digest())


@dataclass(frozen=True)
class HeavyUsers:
    """The hashes of the users, and of the sets of scores, that make up much of the traffic."""

    users: frozenset[int] = frozenset()
    scores: frozenset[int] = frozenset()

    def __len__(self) -> int:
        return max(len(self.users), len(self.scores))

    def sent(self, user_id: str | None, tops: Sequence[Sequence[float]]) -> bool:
        """Return whether this request is one of theirs."""
        if self.scores and _scores_hash(tops) in self.scores:
            return True
        if user_id is None or not self.users:
            return False
        return _hash(user_id.encode(errors="replace")) in self.users

    def others_in(self, senders: NDArray[np.void]) -> NDArray[np.bool]:
        """Return which of these `SENDER`s are not theirs."""
        theirs = _is_in(senders["user"], self.users) | _is_in(senders["scores"], self.scores)
        return ~theirs

    def includes(self, other: "HeavyUsers") -> bool:
        return other.users <= self.users and other.scores <= self.scores

    def updated(self, *spans: NDArray[np.void]) -> "HeavyUsers":
        """Return those who are heavy in any of these arrays of `SENDER`s.

        One who was heavy stays so while it is busy, even if nobody is left to compare it with.
        """
        return HeavyUsers(
            frozenset(key for span in spans for key in _heavy(span["user"], self.users)),
            frozenset(key for span in spans for key in _heavy(span["scores"], self.scores)),
        )


def _heavy(requests: NDArray[Any], before: frozenset[int]) -> list[int]:
    keys, counts = np.unique(requests, return_counts=True)
    is_busy = counts > max(_REQUESTS, _SHARE * len(requests))
    stands_out = counts > _FACTOR * np.median(counts)
    heavy: list[int] = keys[is_busy & (stands_out | _is_in(keys, before))].tolist()
    return heavy


def _is_in(keys: NDArray[Any], wanted: frozenset[int]) -> NDArray[np.bool]:
    return np.isin(keys, np.fromiter(wanted, np.uint64, len(wanted)))
