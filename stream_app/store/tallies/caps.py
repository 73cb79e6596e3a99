"""Caps the number of distinct names from producers. Names over a cap count as "(other)"."""

import time
from collections.abc import Iterable

import redis
import structlog
from cachetools import TTLCache

from stream_app.store.tallies import layout
from stream_app.store.tallies.scripts import load_script

_SECONDS_BETWEEN_LOGS = 60

log = structlog.get_logger()


class Caps:
    """Admits names under each cap, through Redis so that all workers agree.

    Each `refused_*` method returns the ids that are over their cap. It may block, and raise
    redis.RedisError. Answers are cached for a minute.
    """

    def __init__(self, client: redis.Redis, prefix: str) -> None:
        self._prefix = prefix
        self._admit = load_script(client, "admit")
        self._answers: TTLCache[tuple[str, bytes], bool] = TTLCache(maxsize=50_000, ttl=60)
        self._logged_at = float("-inf")

    def refused_series(self, ids: Iterable[bytes]) -> set[bytes]:
        return self._refused("scopes", layout.MAX_UNCONFIGURED_SERIES, ids)

    def refused_types(self, series: bytes, ids: Iterable[bytes]) -> set[bytes]:
        return self._refused(f"types:{series.hex()}", layout.MAX_UNBUDGETED_TYPES, ids)

    def refused_experiments(self, ids: Iterable[bytes]) -> set[bytes]:
        return self._refused("experiments", layout.MAX_EXPERIMENTS, ids)

    def refused_actions(self, ids: Iterable[bytes]) -> set[bytes]:
        return self._refused("actions", layout.MAX_ACTIONS, ids)

    def _refused(self, group: str, cap: int, ids: Iterable[bytes]) -> set[bytes]:
        answers = {name: self._answers.get((group, name)) for name in ids}
        if unknown := [name for name, answer in answers.items() if answer is None]:
            key = f"{self._prefix}admitted:{group}"
            replies = self._admit([key], [cap, layout.COARSE_SECONDS, *unknown])
            for name, reply in zip(unknown, replies, strict=True):
                answers[name] = self._answers[group, name] = bool(reply)
        refused = {name for name, admitted in answers.items() if not admitted}
        if refused and time.monotonic() - self._logged_at > _SECONDS_BETWEEN_LOGS:
            self._logged_at = time.monotonic()
            what = group.partition(":")[0]
            log.warning(
                f"Producers name too many {what}; the rest count as {layout.OTHER}.", cap=cap
            )
        return refused
