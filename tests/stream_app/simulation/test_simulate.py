import json

import pytest

from tests.system import slateblend


def test_a_seed_fixes_the_world_and_tuning_and_blending_meet_the_target(tmp_path):
    def simulate():
        options = ["--runs", 1, "--days", 2, "--requests", 300, "--out", tmp_path, "--json"]
        (run,) = json.loads(slateblend("simulate", *options).stdout)["runs"]
        assert len(run.pop("cpu_against_multinomial")) == 7
        return run

    run = simulate()
    assert run == simulate()
    shares = {
        s: {m: o["podcast_share_by_day"] for m, o in markets.items()}
        for s, markets in run["outcomes"].items()
    }
    for days in shares["multinomial"].values():
        assert days == pytest.approx([0.2, 0.2], abs=0.025)
    for tuned in ("mmr", "weighted"):
        assert shares[tuned]["A"][0] == pytest.approx(0.2, abs=0.05)
    assert run["lovers"]["at_least"]["unchanged"] == 1
    assert (tmp_path / "tables.md").read_text().count("(simulated)") == 4
    assert {path.name for path in tmp_path.glob("*.png")} == {"shares.png", "listeners.png"}
