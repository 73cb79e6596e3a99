"""Compares `slateblend evaluate` with Open Bandit Pipeline's slate estimators, on the same arrays.

Run it in an environment of its own, which has `obp` and not slateblend:

    slateblend evaluate ... --export arrays.npz --json >result.json
    python benchmarks/against_obp.py arrays.npz result.json

The slates must have one length, as Open Bandit Pipeline assumes.
"""

import json
import sys
from pathlib import Path

import numpy as np
from obp import ope

THEIRS = {
    "item_position": ("SlateIndependentIPS", "_item_position"),
    "cascade": ("SlateRewardInteractionIPS", "_cascade"),
    "slate": ("SlateStandardIPS", ""),
}

arrays, result = np.load(sys.argv[1]), json.loads(Path(sys.argv[2]).read_text())
worst = 0.0
for name, (estimator, suffix) in THEIRS.items():
    columns = [
        "slate_id",
        "reward",
        "position",
        f"pscore{suffix}",
        f"evaluation_policy_pscore{suffix}",
    ]
    for our_form, their_form in (("", ""), ("_normalised", "SelfNormalized")):
        theirs = getattr(ope, their_form + estimator)(len_list=int(arrays["position"].max()) + 1)
        value = theirs.estimate_policy_value(**{column: arrays[column] for column in columns})
        ours = result["estimators"][name + our_form]["estimate"]
        worst = max(worst, abs(ours / value - 1))
        print(f"{name + our_form:26} {ours:.12f} {value:.12f}")
print(f"largest relative difference: {worst:.1e}")
sys.exit(worst > 1e-9)
