"""Simulated logs whose answer is known by enumerating every slate."""

import numpy as np

from blending import LoggedSlate
from tests.oracles import enumerate_slates

SIZE = 4
LOGGING, TARGET = {"music": 7, "podcast": 2, "video": 1}, {"music": 4, "podcast": 4, "video": 2}
# Most requests have pools that run out.
POOLS = [
    {"music": 9, "podcast": 1, "video": 1},
    {"music": 2, "podcast": 2, "video": 9},
    {"music": 1, "podcast": 1, "video": 0},
    {"music": 9, "podcast": 9, "video": 9},
]


def chance(content_type, rank, position):
    return (
        {"music": 0.2, "podcast": 0.35, "video": 0.1}[content_type] * 0.8**rank / (1 + position / 2)
    )


def truth(weights, only=None, slates_of=enumerate_slates):
    return np.mean(
        [
            sum(
                float(p) * chance(kind, rank, at)
                for slate, p in slates_of(weights, pools, SIZE).items()
                for at, (kind, rank) in enumerate(slate)
                if only in (None, kind)
            )
            for pools in POOLS
        ]
    )


def _possible_slates():
    shares = {name: weight / sum(LOGGING.values()) for name, weight in LOGGING.items()}
    for pools in POOLS:
        slates = {s: float(p) for s, p in enumerate_slates(LOGGING, pools, SIZE).items()}
        for slate, probability in slates.items():
            places = range(len(slate))
            marginals = [sum(p for s, p in slates.items() if s[at] == slate[at]) for at in places]
            prefixes = [
                sum(p for s, p in slates.items() if s[:at] == slate[:at]) for at in range(SIZE + 1)
            ]
            steps = [prefixes[at + 1] / prefixes[at] for at in places]
            chances = np.array([chance(*item, at) for at, item in enumerate(slate)])
            start = (*zip(*slate, strict=True), marginals, steps)
            yield probability / len(POOLS), chances, start, (pools, SIZE, "multinomial", shares)


POSSIBLE = list(_possible_slates())


def draw_log(rng, slates):
    picks = rng.choice(len(POSSIBLE), slates, p=[entry[0] for entry in POSSIBLE])
    return [
        LoggedSlate(*start, (luck[: len(chances)] < chances).tolist(), *end, str(number))
        for number, (pick, luck) in enumerate(zip(picks, rng.random((slates, SIZE)), strict=True))
        for _, chances, start, end in [POSSIBLE[pick]]
    ]
