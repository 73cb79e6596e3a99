import pytest

from tests.releases import slates
from tests.releases.release import RELEASES, broken_command, differences
from tests.system import parsed_lines

pytestmark = pytest.mark.parametrize("release", RELEASES, ids=str)


def released(release, run):
    return parsed_lines(release.read(f"impressions-{run}.jsonl.gz").decode())


@pytest.mark.parametrize("run", slates.RUNS)
def test_the_same_record_policy_and_seed_give_the_same_impression(release, run):
    today = parsed_lines(slates.blend(release, run))
    assert differences(released(release, run), today) == []


def test_the_fixture_has_every_strategy_the_arms_the_matrix_and_a_correction(release):
    log = released(release, "plain")
    with_matrix = {each["policy"]["strategy"] for each in log if each.get("propensity_matrix")}
    assert with_matrix >= slates.STRATEGIES.keys()
    assert {each["policy"]["arm"] for each in log} >= {"control", "even", "more"}
    assert any("." in (each["policy"]["version"] or "") for each in released(release, "corrected"))


def test_other_random_numbers_are_noticed(release):
    today = slates.blend(release, "seeded", command=broken_command("other-random-numbers"))
    assert any(
        "/item_id" in d for d in differences(released(release, "seeded"), parsed_lines(today))
    )


def test_the_released_impression_log_gives_the_same_estimates(release):
    before, today = release.read_json("evaluation.json.gz"), slates.evaluate(release)
    assert today["slates"] == before["slates"] > 200
    for name, estimator in before["estimators"].items():
        assert today["estimators"][name]["estimate"] == pytest.approx(estimator["estimate"], 1e-9)
