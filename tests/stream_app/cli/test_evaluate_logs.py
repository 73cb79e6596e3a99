"""`slateblend evaluate` on logs that end early, have heavy tails, or went through other tools."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

from benchmarks.coverage import released_interval
from blending.evaluation.intervals import user_group
from stream_app.cli.evaluate import evaluate
from stream_app.errors import UserError
from stream_app.evaluation import logs as joining
from stream_app.evaluation import parsing
from tests.conftest import unavailable
from tests.logged_traffic import HOUR, Traffic, logs
from tests.releases.release import Release, command_in
from tests.samples import engagement, json_lines
from tests.system import slateblend


def printed(_command, *arguments):
    return CliRunner().invoke(evaluate, list(map(str, arguments)), catch_exceptions=False).stdout


def result(*arguments):
    return json.loads(printed(*arguments, "--json"))


@pytest.fixture(scope="module")
def cut_short(tmp_path_factory):
    (log,) = logs(Traffic(12_000, 12, 0.25, delay_hours=1, waited_hours=0), 1)
    return log, log.write(tmp_path_factory.mktemp("cut"))


def test_young_slates_are_left_out_with_a_note(cut_short):
    log, command = cut_short
    found = result(*command)
    assert found["estimate"] == pytest.approx(log.evaluate().estimate)
    assert found["interval"][0] < log.truth < found["interval"][1]
    assert (found["reliable"], found["warnings"]) == (True, [])
    assert found["slates"] + found["young_slates"] == 12_000
    (note,) = found["notes"]
    assert note.startswith(f"{found['young_slates']:,} slates were left out as too young")
    assert "2026-03-01 11:5" in note


def test_the_age_can_be_chosen_and_too_low_a_one_is_warned_of(cut_short):
    log, command = cut_short
    young = (log.served > log.dates.max() - 5 * HOUR).sum()
    assert result(*command, "--min-age", "5h")["young_slates"] == young
    whole = result(*command, "--min-age", "0")
    assert (whole["slates"], whole["reliable"]) == (12_000, False)
    assert "ends too soon" in whole["warnings"][0]
    with pytest.raises(UserError, match="12,000 slates were left out as too young"):
        result(*command, "--min-age", "2d")


def test_a_join_in_many_parts_gives_the_same_result(cut_short, monkeypatch):
    whole = result(*cut_short[1])
    monkeypatch.setattr(joining, "_ROWS_IN_MEMORY", 300)
    monkeypatch.setattr(joining, "_ENGAGEMENTS_AT_ONCE", 100)
    assert result(*cut_short[1]) == whole
    monkeypatch.setattr(joining, "_ROWS_IN_TIMELINE", 8000)
    assert result(*cut_short[1])["young_slates"] == pytest.approx(whole["young_slates"], rel=0.4)


def test_parsing_in_several_processes_gives_the_same_result(cut_short, monkeypatch, tmp_path):
    command = cut_short[1]
    lines = command[2].read_text().splitlines()
    (tmp_path / "i").write_text("\n".join([*lines[:9000], "{", *lines[9000:], *lines[:50]]))
    alone = result(*command, "--impressions", tmp_path / "i")
    assert "the first at line 9001" in " ".join(alone["notes"])
    monkeypatch.setattr(parsing, "_BATCHES_WITHOUT_PROCESSES", 1)
    assert result(*command, "--impressions", tmp_path / "i") == alone


def test_heavy_tails_are_warned_of_and_a_cap_ends_that(tmp_path):
    (log,) = logs(Traffic(3000, value_spread=3), 1)
    command = log.write(tmp_path)
    text = printed(*command, "--sweep", "podcast")
    assert text.startswith("WARNING: the rewards are too heavy-tailed")
    assert "the log cannot answer" not in text.partition("share of podcast")[2].partition("50%")[0]
    cap = float(text.partition("(at ")[2].partition(",")[0])
    capped = result(*command, "--cap", cap)
    assert capped["reliable"]
    assert capped["logged"] == pytest.approx(np.minimum(log.values, cap).sum() / 3000)
    assert f"{(log.values > cap).sum()} values were capped" in capped["notes"]


def test_the_benchmarks_stand_in_for_the_release_gives_its_interval(tmp_path):
    if not Release("d427afe").unpack(tmp_path / "release"):
        unavailable("the history lacks the release")
    (log,) = logs(Traffic(2000, value_spread=1), 1)
    command = log.write(tmp_path)
    log.groups = np.array([user_group(f"u{user}") for user in log.users])
    released = slateblend(*command, "--json", command=command_in(tmp_path / "release"))
    assert json.loads(released.stdout)["interval"] == pytest.approx(released_interval(log), 1e-4)


def test_equal_ids_are_told_apart_by_type_and_repeats_count_once(tmp_path):
    (log,) = logs(Traffic(1000), 1)
    command, path = log.write(tmp_path), tmp_path / "impressions"
    impressions = [json.loads(line) for line in path.read_text().splitlines()]
    for item in (item for each in impressions for item in each["items"]):
        item["item_id"] = item["rank"]
    path.write_bytes(json_lines(impressions))
    mixed = next(
        each
        for each in impressions
        if [item["content_type"] for item in each["items"][:2]] == ["music", "podcast"]
    )
    events = [
        {"value": 1},
        {"value": 1000, "content_type": "music"},
        {"value": 10, "content_type": "Podcast"},
        {"value": 100, "content_type": "podcast", "event_id": "e"},
        {"value": 1000, "content_type": "music", "event_id": "e"},
        {"value": 1000, "item_id": "other"},
        {"action": "like"},
    ]
    (tmp_path / "engagements").write_bytes(
        json_lines(engagement(mixed["request_id"], "0") | each for each in events)
    )
    found = result(*command[:-2], "music=7,podcast=2,video=1", "--value")
    earned = {name: 1000 * each["estimate"] for name, each in found["by_type"].items()}
    assert earned == pytest.approx({"music": 1, "podcast": 110})
    assert {"2 repeated engagements", "1 engagement matches", "1 engagement has"} <= {
        " ".join(note.split()[:3]) for note in found["notes"]
    }


def on_inputs(shared_data, impressions, engagements="log-plays.jsonl.gz"):
    folder = shared_data / "inputs"
    files = "--impressions", folder / impressions, "--engagements", folder / engagements
    return "evaluate", *files, "--budget", "music=45,podcast=55"


@pytest.mark.parametrize("name", ["log", "log-items-out-of-order", "log-through-polars"])
def test_a_log_that_other_tools_rewrote_gives_the_same_estimate(shared_data, name):
    found = result(*on_inputs(shared_data, f"{name}.jsonl.gz"))
    assert (round(found["estimate"], 2), found["slates"], found["notes"]) == (1.26, 120, [])


def test_repeated_engagements_and_missing_times_are_noted(shared_data):
    text = printed(*on_inputs(shared_data, "log.jsonl.gz", "log-plays-repeated.jsonl.gz"))
    assert text.startswith("Engagements per slate: 1.26")
    assert "146 repeated engagements were left out" in text
    assert "too few impressions or engagements have timestamps" in " ".join(text.split())


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ('"music": 0.7', '"music": Infinity', "policy.budget.music is inf"),
        ('"music": 0.7', '"music": -1', "policy.budget.music is -1"),
        ('"position": 1', '"position": 0', "a gap or a repeat"),
        ('"position": 1', '"position": 9', "a gap or a repeat"),
        ('"content_type": "music"', '"content_type": ""', "one of the types in pool_sizes"),
        ('"budget": {', '"budget": 1, "shares": {', "policy.budget: expected object"),
    ],
)
def test_an_impossible_impression_is_skipped_with_a_note(tmp_path, old, new, reason):
    (log,) = logs(Traffic(500), 1)
    command, path = log.write(tmp_path), tmp_path / "impressions"
    path.write_text(path.read_text().replace(old, new, 1))
    found = result(*command)
    assert found["slates"] == 499
    assert found["notes"][0].startswith("1 impression could not be read; the first at line 1: ")
    assert reason in found["notes"][0]


def test_a_table_of_engagements_under_other_names_gives_the_result_of_its_json(cut_short, tmp_path):
    log, command = cut_short
    plays = zip(log.slate, log.position, log.values, log.dates, strict=True)
    rows = [f"r{slate};i{at};play;{value};{date:.6f}" for slate, at, value, date in plays]
    (tmp_path / "plays.csv").write_text("\n".join(["page;track;action;value;at", *rows[::-1]]))
    names = "request_id=page", "item_id=track", "timestamp=at"
    columns = [word for name in names for word in ("--column", f"engagements.{name}")]
    found = result(*command, "--engagements", tmp_path / "plays.csv", *columns)
    assert found == result(*command)


@pytest.mark.parametrize(
    ("changed", "words"),
    [
        ({"request_id": "R0"}, "no impression has exactly its request_id"),
        ({"item_id": "I0"}, "its request's slate lacks exactly its item_id"),
    ],
)
def test_the_first_engagement_that_matches_nothing_is_named(tmp_path, changed, words):
    (log,) = logs(Traffic(500), 1)
    command = log.write(tmp_path)
    first, *rest = command[4].read_text().splitlines()
    command[4].write_text("\n".join([first, json.dumps(json.loads(first) | changed), *rest]))
    assert f"the first is at line 2: {words}" in " ".join(result(*command)["notes"])
