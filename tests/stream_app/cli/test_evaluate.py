import gzip
import json
import random
import re

import numpy as np
import pytest

from blending import LoggedSlate, evaluate
from tests.samples import engagement, json_lines, request, served
from tests.system import parsed_lines, slateblend

CHANCE = {"music": 0.05, "podcast": 0.2}


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    """An experiment's log, with repeats. With a share s of podcasts, it earns 0.25 + 0.75 s."""
    folder, rng = tmp_path_factory.mktemp("logs"), random.Random(0)
    arms = {
        "control": {"traffic": 1, "strategy": "score"},
        "a": {"traffic": 2},
        "b": {"traffic": 2, "budget": "music=1,podcast=1"},
    }
    (folder / "p.json").write_text(
        json.dumps({"budget": "music=8,podcast=2", "slate_size": 5, "arms": arms})
    )
    requests = json_lines(request(f"r{n}", {"music": 5, "podcast": 5}) for n in range(8000))
    impressions = parsed_lines(
        slateblend("blend", "-", "--policy", folder / "p.json", stdin=requests).stdout
    )
    events = [
        engagement(each["request_id"], item["item_id"], action, value=10)
        for each in impressions
        for item in each["items"]
        for action in ["view"] + ["Play"] * (rng.random() < CHANCE[item["content_type"]])
    ]
    (folder / "i.gz").write_bytes(
        gzip.compress(json_lines([*impressions, *impressions[:500], served(), b"{"]))
    )
    (folder / "e").write_bytes(
        json_lines([*events, *events[:9000], engagement("lost", action="play")])
    )
    return ["evaluate", "--impressions", folder / "i.gz", "--engagements", folder / "e"]


def test_it_finds_the_truth_in_a_log_of_several_policies_with_repeats(logs, tmp_path):
    files = ["--plot", tmp_path / "sweep.png", "--export", tmp_path / "arrays.npz"]
    result = json.loads(
        slateblend(
            *logs, "--budget", "music=6,podcast=4", "--sweep", "podcast", "--json", *files
        ).stdout
    )
    assert result["interval"][0] < 0.55 < result["interval"][1] < result["interval"][0] + 0.1
    assert result["by_type"]["podcast"]["estimate"] == pytest.approx(0.4, abs=0.04)
    for point in result["sweep"][:9]:
        assert point["estimate"] == pytest.approx(0.25 + 0.75 * point["share"], rel=0.15)
    notes = " ".join(result["notes"])
    for words in (
        "is deterministic",
        "500 repeated",
        "1 engagement matches no",
        "1 impression of another ranker",
        "line 8502",
    ):
        assert words in notes
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")

    arrays = np.load(tmp_path / "arrays.npz")
    assert len(np.unique(arrays["slate_id"])) == result["slates"]
    for name, suffix in (
        ("item_position", "_item_position"),
        ("cascade", "_cascade"),
        ("slate", ""),
    ):
        weights = arrays[f"evaluation_policy_pscore{suffix}"] / arrays[f"pscore{suffix}"]
        estimate = (weights * arrays["reward"]).sum() / result["slates"]
        assert estimate == pytest.approx(result["estimators"][name]["estimate"])


def test_a_log_that_went_through_a_warehouse_gives_the_same_answer(logs, tmp_path):
    text = gzip.decompress(logs[2].read_bytes()).decode().replace('"podcast"', '" Podcast"')
    text = re.sub(r'"rank": (\d+)', r'"rank": "\1"', text).replace('size": 5', 'size": 5.0')
    (tmp_path / "i").write_text(text, encoding="utf-16")
    options = [*logs[3:], "--budget", "music=6,podcast=4", "--json"]
    assert (
        slateblend(*logs[:2], tmp_path / "i", *options).stdout
        == slateblend(*logs[:3], *options).stdout
    )


def test_values_of_one_action_in_one_arm_as_a_table(logs):
    table = slateblend(
        *logs, "--budget", "music=1,podcast=1", "--action", "PLAY", "--value", "--arm", "b"
    ).stdout
    assert table.startswith("Value of 'play' engagements per slate: 6.")
    assert "item_position (default)" in table


@pytest.mark.parametrize(
    ("options", "stdin", "message"),
    [
        (["--budget", "music=1,podcast=1", "--arm", "control"], b"", "is deterministic"),
        (["--budget", "music=1,podcast=1", "--arm", "c"], b"", "choose from a, b, control"),
        (["--budget", "music=1,podcast=1", "--action", "clik"], b"", "try view, play"),
        (["--policy", "-"], b'{"budget": "music=1", "strategy": "mmr"}', "those were not logged"),
        (["--budget", "music=1", "--sweep", "podcast"], b"", "not in the target's budget"),
    ],
)
def test_what_it_cannot_answer_gets_one_sentence(logs, options, stdin, message):
    (line,) = slateblend(*logs, *options, stdin=stdin, status=1).stderr.splitlines()
    assert message in line


def test_the_library_reads_a_workers_impressions():
    requests = json_lines(request(f"r{n}", {"music": 12, "podcast": 1}) for n in range(200))
    output = slateblend("blend", "-", "--budget", "music=7,podcast=3", stdin=requests).stdout
    impressions = parsed_lines(output)
    slates = [LoggedSlate.from_impression(each, [1] * 10) for each in impressions]
    assert evaluate(slates, "music=7,podcast=3").estimate == pytest.approx(10)
    with pytest.raises(ValueError, match="10 items but 1 rewards"):
        LoggedSlate.from_impression(impressions[0], [1])


def test_even_works_as_the_target_and_as_the_log_and_warns_where_it_is_too_narrow(logs, tmp_path):
    target = "--budget", "music=7,podcast=3", "--action", "play", "--json"
    low, high = json.loads(slateblend(*logs, *target, "--strategy", "even").stdout)["interval"]
    assert low < 0.25 + 0.75 * 0.3 < high

    requests = json_lines(
        request(f"r{n}", {"music": 7, "podcast": 7}, slate_size=7) for n in range(2000)
    )
    log = slateblend(
        "blend", "-", "--budget", "music=8,podcast=2", "--strategy", "even", stdin=requests
    )
    (tmp_path / "i").write_text(log.stdout)
    (tmp_path / "e").write_bytes(
        json_lines(
            engagement(each["request_id"], item["item_id"])
            for each in parsed_lines(log.stdout)
            for item in each["items"]
            if item["content_type"] == "podcast"
        )
    )
    command = "evaluate", "--impressions", tmp_path / "i", "--engagements", tmp_path / "e"
    near = slateblend(*command, "--budget", "music=75,podcast=25", "--strategy", "even", "--json")
    assert json.loads(near.stdout)["estimate"] == pytest.approx(7 * 0.25, abs=0.1)
    far = slateblend(*command, "--budget", "music=75,podcast=25", "--sweep", "podcast").stdout
    assert far.startswith("WARNING: the log has no support for ")
