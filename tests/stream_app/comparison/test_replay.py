import json
import math

import numpy as np
import pytest

from stream_app.comparison.exposure import CandidateIndex, exposure_of
from stream_app.comparison.replay import Replay
from stream_app.policy.document import policy_from
from stream_app.serving.offline import READ_AHEAD_RECORDS
from tests.samples import json_lines
from tests.stream_app.comparison.samples import scored, traffic_of
from tests.system import parsed_lines, slateblend
from tests.tastes import BUDGET, taste_request


@pytest.mark.parametrize(
    ("strategy", "count"), [("even", READ_AHEAD_RECORDS + 400), ("multinomial", 150)]
)
def test_personalised_propensities_are_those_that_blend_logs(strategy, count, tmp_path):
    pools = {"music": 6, "podcast": 2, "video": 4}
    records = [taste_request(number, pools=pools) for number in range(count)]
    # Both shift the moments at which prices are updated.
    records[20:20] = records[-50:-50] = [b"{oops", records[3]] * 5
    written = {"budget": BUDGET, "strategy": strategy, "personalize": 0.75, "slate_size": 4}
    (tmp_path / "policy.json").write_text(json.dumps(written | {"propensity_matrix": True}))
    arguments = "blend", "-", "--policy", tmp_path / "policy.json", "--seed", "7"
    logged = parsed_lines(slateblend(*arguments, stdin=json_lines(records), status=1).stdout)
    firsts = {each["request_id"]: each for each in reversed(logged)}

    traffic = traffic_of(records, BUDGET, 4)
    index, replay = CandidateIndex(traffic), Replay(traffic, policy_from(written), "7")
    expected = np.zeros((index.count, 4))
    for request_id, impression in firsts.items():
        for row in impression["propensity_matrix"]:
            expected[index.starts[request_id][row["content_type"]] + row["rank"]] = row["positions"]
    exposure = exposure_of(replay, index)
    assert exposure.shown == pytest.approx(expected.sum(axis=1), abs=1e-9)
    assert exposure.first == pytest.approx(expected[:, 0], abs=1e-9)
    assert replay.personalized == sum("priced_by" in each["policy"] for each in firsts.values())
    assert replay.personalized > count / 2


@pytest.mark.parametrize(("count", "is_exact", "error"), [(1, True, 1e-9), (600, False, 0.015)])
def test_softmax_is_exact_on_small_files_and_sampled_on_large_ones(count, is_exact, error):
    records = [scored(f"r{n}", a=[math.log(3), None], b=[0, 0]) for n in range(count)]
    traffic = traffic_of(records)
    index = CandidateIndex(traffic)
    replay = Replay(traffic, policy_from({"budget": "a=1,b=1", "strategy": "softmax"}), "0")
    shown, first = (each.reshape(count, 4).mean(axis=0) for each in exposure_of(replay, index))
    assert replay.is_exact == is_exact
    assert first == pytest.approx([3 / 5, 0, 1 / 5, 1 / 5], abs=error)
    # The best is left out only if both of b come first: 2/5 * 1/4.
    assert shown == pytest.approx([0.9, 0, 0.55, 0.55], abs=error)
