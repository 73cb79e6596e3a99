"""Requests of users who differ in taste. A candidate's score is its chance of being a hit."""

import json
import random

import numpy as np

from stream_app.policy.document import policy_from
from stream_app.policy.scopes import PolicySet
from stream_app.serving.offline import OfflineBlender
from tests.samples import candidate, encoded

BUDGET = {"music": 0.6, "podcast": 0.25, "video": 0.15}
APPEAL = {"music": 0.2, "podcast": 0.04, "video": 0.1}


def taste_of(user):
    rng = random.Random(f"taste {user}")
    return {name: appeal * rng.lognormvariate(0, 0.7) for name, appeal in APPEAL.items()}


def taste_request(number, *, user=None, taste=None, pools=None, score=None, **fields):
    """`score` maps each score and its type to what the ranker sends."""
    rng = random.Random(f"request {number}")
    user = f"u{rng.randrange(5000)}" if user is None else user
    taste, score = taste or taste_of(user), score or (lambda value, _: value)
    candidates = [
        candidate(f"{name}-{item}", name, score(taste[name] * rng.random(), name))
        for name, size in (pools or dict.fromkeys(APPEAL, 10)).items()
        for item in range(size)
    ]
    request = {"request_id": f"r{number}", "surface": "home", "user_id": user}
    return request | {"candidates": candidates, **fields}


def served_offline(records, **policy):
    """The impressions of a blender that learns from the earlier records."""
    policy = {"budget": BUDGET, "strategy": "even", "personalize": 1, **policy}
    blender = OfflineBlender(PolicySet({"*": policy_from(policy)}), "0")
    return [json.loads(blender.blend(encoded(record)).impression) for record in records]


def shares_of(impressions, names=BUDGET, position=slice(None)):
    types = [item["content_type"] for each in impressions for item in each["items"][position]]
    return {name: types.count(name) / max(len(types), 1) for name in names}


def worst_window(impressions, budget=BUDGET, window=1000):
    """The largest gap between a type's share and its budget, over any run of that many slates."""
    shares = [list(shares_of([each], budget).values()) for each in impressions]
    sums = np.cumsum([[0] * len(budget), *shares], axis=0)
    return np.abs((sums[window:] - sums[:-window]) / window - list(budget.values())).max()


def mean_score(impressions):
    return np.mean([sum(item["score"] for item in each["items"]) for each in impressions])
