"""Off-policy evaluation of logs and targets with page rules, against enumeration."""

import json
import random
from dataclasses import replace

import numpy as np

from blending import Budget, LoggedSlate
from blending.evaluation.logged import Target
from blending.evaluation.logged_rules import PageRules
from blending.evaluation.probabilities import overlap, target_probabilities
from blending.evaluation.slate_arrays import SlateArrays
from stream_app.policy.document import policy_from
from stream_app.policy.scopes import PolicySet
from stream_app.serving.blender import blend_record
from tests.blending.strategies.rules.oracle import all_slates, random_case
from tests.blending.strategies.rules.test_enumeration import RULES
from tests.samples import encoded


def rules_of(case):
    slots = {at: {"content_type": n} if len(n) == 1 else n for at, n in case.slots.items()}
    return {"max_per_group": case.max_per_group, "max_run": case.max_run, "slots": slots}


def impression_of(case):
    policy = {"budget": case.budget, "strategy": case.strategy, **rules_of(case)}
    record = {
        "request_id": "r",
        "slate_size": case.size,
        "candidates": [item._asdict() for item in case.items],
        "shown": [{"item_id": item_id, "content_type": name} for item_id, name in case.shown],
    }
    return json.loads(
        blend_record(encoded(record), PolicySet({"*": policy_from(policy)}), "0").impression
    )


def chance_of(slates, position, items):
    return float(
        sum(p for ids, p in slates.items() if ids[position : position + len(items)] == items)
    )


def test_a_targets_probabilities_and_support_equal_the_enumeration():
    usable = 0
    for seed in range(400):
        rng = random.Random(seed)
        strategies = [rng.choice(["multinomial", "even"]) for _ in range(2)]
        rules = [rng.sample(RULES[: 3 + (each == "even")], 3) for each in strategies]
        case, other = (random_case(seed, *both) for both in zip(strategies, rules, strict=True))
        wanted = replace(
            case,
            strategy=other.strategy,
            max_run=other.max_run,
            slots=rng.choice([case.slots, case.slots, other.slots, {}]),
            budget={name: weight and rng.randint(1, 5) for name, weight in case.budget.items()},
        )
        impression = impression_of(case)
        ids = tuple(item["item_id"] for item in impression["items"])
        log = SlateArrays.of([LoggedSlate.from_impression(impression, [0] * len(ids))])
        target = Target(Budget(wanted.budget), wanted.strategy, PageRules.read(**rules_of(wanted)))
        if not (ids and log.usable_for(target)[0].all()):
            continue
        usable += 1
        found, slates = target_probabilities(log, target), all_slates(wanted)
        propensities = [chance_of(slates, at, (item,)) for at, item in enumerate(ids)]
        prefixes = [chance_of(slates, 0, ids[: at + 1]) for at in range(len(ids))]
        np.testing.assert_allclose(found.propensities[0], propensities, atol=1e-9)
        np.testing.assert_allclose(found.steps[0].cumprod(), prefixes, atol=1e-9)
        placed = {pair for each in all_slates(case) for pair in enumerate(each)}
        has_gaps = any(pair not in placed for each in slates for pair in enumerate(each))
        assert bool(overlap(log.contexts[0], target).unsupported) == has_gaps
    assert usable > 250
