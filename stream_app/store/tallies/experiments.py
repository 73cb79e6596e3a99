"""Reads each arm's sums for each group of users."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import msgspec
import numpy as np
import redis

from blending.evaluation.intervals import USER_GROUPS
from blending.portable import Floats
from stream_app.store.tallies import layout
from stream_app.store.tallies.layout import SERIES_BYTES, TYPE_BYTES


def no_sums() -> Floats:
    return np.zeros(USER_GROUPS)


@dataclass
class ArmSums:
    slates: Floats = field(default_factory=no_sums)
    # By action, then "count" or "value", then content type.
    engagement: defaultdict[tuple[str, str, str], Floats] = field(
        default_factory=lambda: defaultdict(no_sums)
    )


class ExperimentReader:
    def __init__(self, client: redis.Redis, namespace: str) -> None:
        self._client: Any = client
        self._prefix = layout.key_prefix(namespace).encode()

    def splits(self) -> dict[str, list[str]]:
        """For each scope, the ids of the splits that have slates, the latest first."""
        splits: dict[str, list[str]] = {}
        ids = self._client.zrevrange(self._prefix + b"experiments", 0, -1)
        for name in filter(None, self._client.hmget(self._prefix + b"names", ids) if ids else []):
            scope, split = msgspec.json.decode(name)
            splits.setdefault(scope, []).append(split)
        return splits

    def arms(self, scope: str, split: str) -> dict[str, ArmSums]:
        sums = self._client.hgetall(self._prefix + b"x:" + layout.experiment_id(scope, split))
        cell = SERIES_BYTES + TYPE_BYTES
        ids = list(
            {part for key in sums for part in (key[:SERIES_BYTES], key[:cell], key[cell + 1 : -1])}
        )
        stored = self._client.hmget(self._prefix + b"names", ids) if ids else []
        names = {
            key: msgspec.json.decode(name) for key, name in zip(ids, stored, strict=True) if name
        }
        arms: defaultdict[str, ArmSums] = defaultdict(ArmSums)
        for key, amount in sums.items():
            arm = arms[names.get(key[:SERIES_BYTES], (scope, layout.OTHER))[1]]
            metric, group = key[cell : cell + 1], key[-1]
            if metric == layout.SLATES:
                arm.slates[group] += float(amount)
            else:
                action, kind = (
                    names.get(i, layout.OTHER) for i in (key[cell + 1 : -1], key[:cell])
                )
                measure = "count" if metric == layout.ACTION_COUNT else "value"
                arm.engagement[action, measure, kind][group] += float(amount)
        return dict(sorted(arms.items()))
