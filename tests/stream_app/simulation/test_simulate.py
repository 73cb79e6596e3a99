import json

import pytest

from tests.system import slateblend


def test_a_seed_fixes_the_world_and_tuning_and_blending_meet_the_target(tmp_path):
    def simulate():
        options = ["--runs", 1, "--days", 2, "--requests", 300, "--out", tmp_path, "--json"]
        (run,) = json.loads(slateblend("simulate", *options).stdout)["runs"]
        assert len(run.pop("cpu_against_multinomial")) == 8
        return run

    run = simulate()
    assert run == simulate()
    shares = {
        s: {m: o["podcast_share_by_day"] for m, o in markets.items()}
        for s, markets in run["outcomes"].items()
    }
    for days in shares["multinomial"].values():
        assert days == pytest.approx([0.2, 0.2], abs=0.025)
    for days in shares["multinomial + personalize"].values():
        assert days == pytest.approx([0.2, 0.2], abs=0.05)
    lovers = {name: pages["podcast_share"] for name, pages in run["lovers"].items()}
    assert lovers["multinomial + personalize"] > 1.5 * lovers["multinomial"]
    for tuned in ("mmr", "weighted"):
        assert shares[tuned]["A"][0] == pytest.approx(0.2, abs=0.05)
    assert run["lovers"]["at_least"]["unchanged"] == 1
    full, short = run["kept"]["full"], run["kept"]["short"]
    # A binomial count's spread, and the chance that ten draws hold no podcast.
    assert full["multinomial"]["slate_spread"] == pytest.approx((0.2 * 0.8 / 10) ** 0.5, abs=0.012)
    assert full["multinomial"]["slates_without"] == pytest.approx(0.8**10, abs=0.04)
    assert (full["even"]["slates_without"], full["even"]["share"]) == (0, pytest.approx(0.2))
    assert full["even"]["standard_errors"]["multinomial at 30%"] is None
    assert short["even + hold"]["share"] > short["even"]["share"] == pytest.approx(0.133, abs=0.012)
    assert full["even + personalize"]["user_spread"] > 0.05 > full["even"]["user_spread"]
    assert (tmp_path / "tables.md").read_text().count("(simulated)") == 6
    assert {path.name for path in tmp_path.glob("*.png")} == {"shares.png", "listeners.png"}
