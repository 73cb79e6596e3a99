"""A simulated market: users with tastes, two content types, and a ranker trained on its own clicks.

The numbers below were chosen once, as plausible, and not tuned toward the paper's results.
"""

import math
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from blending.portable import Floats
from stream_app.events.impressions import Impression
from stream_app.serving.offline import OfflineBlender

Integers = NDArray[np.int64]

TYPES = ("music", "podcast")
MUSIC, PODCAST = 0, 1
POSITIONS, USERS = 10, 400
#: Each market's appetite for podcasts, relative to market A.
MARKETS = {"A": 1.0, "B": 0.6, "C": 1.6}

# For each type: music is played often and briefly, podcasts rarely and at length.
_CATALOGUE, _CANDIDATES = (300, 150), (30, 15)
_PLAY_CHANCE, _TASTE_SPREAD, _MINUTES = (0.12, 0.05), (0.3, 0.9), np.array([3.0, 25.0])
_QUALITY_SPREAD = 0.4
_LOOK_CHANCE = 1 / (1 + 0.25 * np.arange(POSITIONS))
# These set how much of yesterday's data the ranker keeps, and the weights of its priors.
_KEPT, _ITEM_PRIOR_IMPRESSIONS, _USER_PRIOR_PLAYS = 0.7, 30, 1.0

_decode = msgspec.json.Decoder(Impression).decode


class Day(NamedTuple):
    """One simulated day. `users` is indexed by request, and the others by [request, position]."""

    users: Integers
    is_podcast: NDArray[np.bool]
    played: NDArray[np.bool]

    @property
    def podcast_minutes(self) -> float:
        return float((self.played & self.is_podcast).sum() * _MINUTES[PODCAST])


class Market:
    """A simulated market, with its users, its catalogue, and a ranker that retrains every day.

    Copies of one market see the same requests, whichever policy serves each copy.
    """

    def __init__(self, name: str, seed: int, requests_per_day: int) -> None:
        self._rng = np.random.default_rng([seed, list(MARKETS).index(name)])
        self._name, self._requests_per_day, self._days = name, requests_per_day, 0
        self._types = np.repeat([MUSIC, PODCAST], _CATALOGUE)
        appeal = np.multiply(_PLAY_CHANCE, (1, MARKETS[name]))
        self._quality = appeal[self._types] * self._around_one(_QUALITY_SPREAD, len(self._types))
        self._tastes = np.column_stack([self._around_one(s, USERS) for s in _TASTE_SPREAD])
        self._item_counts = np.zeros((2, len(self._types)))
        self._user_counts = np.zeros((2, USERS, len(TYPES)))
        self._item_rates = np.zeros(len(self._types))
        # The first model is trained on three days' worth of random slates.
        users, candidates = self.draw_requests(3 * requests_per_day)
        warm_up = self._play(users, self._rng.permuted(candidates, axis=1)[:, :POSITIONS])
        self.had_listened = set(users[(warm_up.played & warm_up.is_podcast).any(axis=1)].tolist())

    def draw_requests(self, count: int) -> tuple[Integers, Integers]:
        """Return the user of each of `count` random requests, and its candidates' item ids."""
        users = self._rng.integers(USERS, size=count)
        pools = [
            first + self._rng.random((count, size)).argsort(axis=1)[:, :wanted]
            for first, size, wanted in zip((0, _CATALOGUE[0]), _CATALOGUE, _CANDIDATES, strict=True)
        ]
        return users, np.hstack(pools)

    def scored(self, users: Integers, candidates: Integers) -> list[bytes]:
        """Return a candidates record for each request, scored by the ranker's current model.

        The records name no `ranker_version`, so each day's retraining comes unannounced.
        """
        plays, usual = self._user_counts + _USER_PRIOR_PLAYS
        types = self._types[candidates]
        scores = self._item_rates[candidates] * (plays / usual)[users[:, None], types]
        return [
            msgspec.json.encode(
                {
                    "request_id": f"{self._name}-{self._days}-{number}",
                    "user_id": user,
                    "candidates": [
                        {"item_id": item, "content_type": TYPES[kind], "score": score}
                        for item, kind, score in zip(*columns, strict=True)
                    ],
                }
            )
            for number, (user, *columns) in enumerate(
                zip(
                    users.tolist(),
                    candidates.tolist(),
                    types.tolist(),
                    scores.tolist(),
                    strict=True,
                )
            )
        ]

    def simulate_day(self, blender: OfflineBlender) -> Day:
        """Serve one day's requests, retrain the ranker on the plays, and return what happened."""
        users, candidates = self.draw_requests(self._requests_per_day)
        slates = serve(self.scored(users, candidates), blender)
        self._days += 1
        return self._play(users, slates)

    def play_chances(self, users: Integers, slates: Integers) -> Floats:
        """Return the probability of a play as [request, position], including position bias."""
        types = self._types[slates]
        chances: Floats = _LOOK_CHANCE * self._quality[slates] * self._tastes[users[:, None], types]
        return chances

    def _play(self, users: Integers, slates: Integers) -> Day:
        played = self._rng.random(slates.shape) < self.play_chances(users, slates)
        self._retrain(users, slates, played)
        return Day(users, is_podcast(slates), played)

    def _retrain(self, users: Integers, slates: Integers, played: NDArray[np.bool]) -> None:
        """Update the ranker's estimates of plays per impression from one day's slates.

        Each item's rate is shrunk toward its type's, and is not corrected for position bias.
        """
        self._item_counts *= _KEPT
        self._user_counts *= _KEPT
        plays, impressions = self._item_counts
        np.add.at(plays, slates, played)
        np.add.at(impressions, slates, 1)
        type_rates = np.bincount(self._types, plays) / np.bincount(self._types, impressions)
        prior_plays = _ITEM_PRIOR_IMPRESSIONS * type_rates[self._types]
        self._item_rates = (plays + prior_plays) / (impressions + _ITEM_PRIOR_IMPRESSIONS)
        cells = (np.broadcast_to(users[:, None], slates.shape), self._types[slates])
        np.add.at(self._user_counts[0], cells, played)
        np.add.at(self._user_counts[1], cells, self._item_rates[slates])

    def _around_one(self, spread: float, count: int) -> Floats:
        return self._rng.lognormal(0, spread, count) / math.exp(spread**2 / 2)


def serve(records: list[bytes], blender: OfflineBlender) -> Integers:
    """Blend the records as a worker would, and return the item ids as [request, position]."""
    impressions = (_decode(blender.blend(record).impression) for record in records)
    return np.array([[int(item.item_id) for item in each.items] for each in impressions])


def is_podcast(items: Integers) -> NDArray[np.bool]:
    return items >= _CATALOGUE[MUSIC]
