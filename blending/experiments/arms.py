"""Assign users to the arms of an A/B test."""

import hashlib
import math
from collections.abc import Mapping


def assign_arm(traffic: Mapping[str, float], salt: str, unit: str) -> str:
    """Return the arm that `unit` (a user or a request) belongs to, by weighted rendezvous hashing.

    Each arm gets an exponential time at the rate of its traffic, and the earliest wins. A change to
    the split therefore moves as few users as possible. Logged assignments are reproduced with this
    algorithm, so it must never change.
    """

    def finishing_time(arm: str) -> float:
        digest = hashlib.blake2b(f"arm\0{salt}\0{arm}\0{unit}".encode(), digest_size=6).digest()
        return -math.log((int.from_bytes(digest) + 0.5) / 2**48) / traffic[arm]

    return min((arm for arm in traffic if traffic[arm] > 0), key=finishing_time)
