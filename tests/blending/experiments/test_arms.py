from collections import Counter

from scipy.stats import chisquare

from blending.experiments.arms import assign_arm


def test_arms_get_their_traffic_and_a_larger_arm_keeps_its_users():
    users = [str(n) for n in range(10_000)]
    before = {u: assign_arm({"a": 0.7, "b": 0.1, "c": 0.2, "off": 0}, "salt", u) for u in users}
    counts = Counter(before.values())
    assert chisquare([counts[arm] for arm in "abc"], [7000, 1000, 2000]).pvalue > 0.001
    after = {u: assign_arm({"a": 0.7, "b": 0.5, "c": 0.2}, "salt", u) for u in users}
    assert {after[u] for u in users if after[u] != before[u]} == {"b"}
