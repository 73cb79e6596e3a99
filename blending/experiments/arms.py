"""Which arm of an experiment a user is in."""

import hashlib
import math
from collections.abc import Mapping


def assign_arm(traffic: Mapping[str, float], salt: str, unit: str) -> str:
    """Weighted rendezvous hashing: the arms race, each at the rate of its traffic.

    So a change to the split moves only the users that it must. Logged assignments are reproduced
    from this recipe, so it must never change.
    """

    def finishing_time(arm: str) -> float:
        digest = hashlib.blake2b(f"arm\0{salt}\0{arm}\0{unit}".encode(), digest_size=6).digest()
        return -math.log((int.from_bytes(digest) + 0.5) / 2**48) / traffic[arm]

    return min((arm for arm in traffic if traffic[arm] > 0), key=finishing_time)
