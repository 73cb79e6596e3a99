import json
import re

import click
import pytest
from click.testing import CliRunner
from rich.cells import cell_len

from stream_app.cli.main import cli
from stream_app.errors import UserError
from stream_app.output import plots
from tests.samples import json_lines, request
from tests.system import one_sentence, slateblend
from tests.tastes import taste_request

BUDGET = ["--budget", "music=70,podcast=30"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, records in {
        "requests": [request("r1"), request("r2", slate_size=4)],
        "outcomes": [{"request_id": "r1", "chosen": ["music-1"]}],
        "strangers": [{"request_id": "x", "chosen": []}],
        "hollow": [{"request_id": "r", "candidates": []}],
        "empty": [],
    }.items():
        (tmp_path / name).write_bytes(json_lines(records))


def printed(*arguments):
    return CliRunner().invoke(cli, ["compare", *arguments], catch_exceptions=False).stdout


def test_personalising_keeps_more_score_near_the_budget():
    records = json_lines(taste_request(number) for number in range(300))
    budget = "music=60,podcast=25,video=15"
    result = json.loads(
        slateblend("compare", "-", "--budget", budget, "--json", stdin=records).stdout
    )
    rows = {(row["strategy"], row["personalize"]): row for row in result["rows"]}
    baselines = ["score", "mmr", "weighted", "at_least", "pinned", "softmax"]
    assert list(rows)[:6] == [(name, 0) for name in baselines]
    assert rows["score", 0]["score_kept"] == pytest.approx(1)
    for name in ("multinomial", "even"):
        blends = [rows[name, strength] for strength in (0, 0.25, 0.5, 0.75, 1)]
        kept = [row["score_kept"] for row in blends]
        assert kept == sorted(set(kept))
        assert max(row["gap"] for row in blends) < 0.025 < rows["score", 0]["gap"]
    assert {row["hits"] for row in result["rows"]} == {None}
    assert "even with personalize 1" in result["summary"]


def test_the_summary_warns_when_personalising_loses_hits(tmp_path):
    records = [taste_request(number, pools={"music": 3, "podcast": 3}) for number in range(100)]
    # Everyone plays the best of each type, which only the plain shares always show.
    best = [
        [max(record["candidates"][at : at + 3], key=lambda c: c["score"]) for at in (0, 3)]
        for record in records
    ]
    outcomes = [{"request_id": f"r{n}", "chosen": chosen} for n, chosen in enumerate(best)]
    (tmp_path / "requests").write_bytes(json_lines(records))
    (tmp_path / "outcomes").write_bytes(json_lines(outcomes))
    options = "--budget", "music=1,podcast=1", "--slate-size", "2", "--outcomes", "outcomes"
    summary = json.loads(printed("requests", *options, "--json"))["summary"]
    assert "But even has more hits without personalisation" in summary


def test_the_text_has_a_table_hints_and_a_closing_sentence():
    text = printed("requests", *BUDGET, "--slate-size", "2")
    assert text.startswith("2 requests, slates of 2 to 4 positions")
    assert re.search(r"^even +0\.00 +[\d.]+% +0\.0 +0\.0 +70\.0% +30\.0%$", text, re.M)
    for words in ("Score kept: ", "Add --outcomes", "Add --plot", "did not apply to 1 request"):
        assert words in text
    assert text.split("\n\n")[-1].startswith("Sorting by score is")
    assert "a slate  overall" in printed("requests", *BUDGET, "--outcomes", "outcomes")


def test_many_odd_types_stay_text_and_within_100_columns(tmp_path):
    names = ["[red]x[/]", "$_x^$", "音楽", "long" * 50, *(f"type{n}" for n in range(20))]
    record = request(pools=dict.fromkeys([*names, "\x1b[2j"], 1))
    (tmp_path / "many").write_bytes(json_lines([record]))
    plot = ["--plot", "many.svg"] if plots.can_plot() else []
    text = printed("many", "--budget", json.dumps(dict.fromkeys(names, 1)), *plot)
    assert max(map(cell_len, text.splitlines())) <= 100
    assert "\x1b" not in text
    headings = " ".join(re.findall("^strategy .*", text, re.M)).split()
    assert {*names, "(rest)"} - set(headings) == {"long" * 50}
    assert not plot or "$_x^$" in (tmp_path / "many.svg").read_text()


def test_without_matplotlib_it_says_how_to_get_the_plot(monkeypatch):
    monkeypatch.setattr(plots, "can_plot", lambda: False)
    assert "matplotlib" in printed("requests", *BUDGET)
    with pytest.raises(UserError, match="matplotlib"):
        printed("requests", *BUDGET, "--plot", "a.png")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["requests"], "Missing parameter: budget|--budget"),
        (["-", *BUDGET, "--outcomes", "-"], "both be standard input"),
        (["empty", *BUDGET], "empty holds no records"),
        (["hollow", *BUDGET], "no request in hollow has candidates"),
        (["outcomes", *BUDGET], "no valid request .line 1: candidates is missing"),
        (["requests", "--budget", "songs=1"], "which has 'music' and 'podcast'"),
        (["requests", *BUDGET, "--slate-size", "201"], "slate_size: .* 200"),
        (["requests", *BUDGET, "--outcomes", "absent"], "cannot read absent"),
        (["requests", *BUDGET, "--outcomes", "empty"], "empty holds no records"),
        (["requests", *BUDGET, "--outcomes", "requests"], "chosen is missing"),
        (["requests", *BUDGET, "--outcomes", "strangers"], "'x', while .* 'r1'"),
        (["requests", *BUDGET, "--plot", "a.txt"], r"\.png, \.svg or \.pdf|matplotlib"),
        (["requests", *BUDGET, "--plot", "absent/a.png"], "folder does not exist|matplotlib"),
    ],
)
def test_a_wrong_call_or_file_is_refused_with_its_cause(arguments, message):
    with pytest.raises((UserError, click.UsageError), match=message):
        cli.main(["compare", *arguments], standalone_mode=False)


def test_a_refusal_is_one_sentence():
    assert "cannot read absent" in one_sentence(slateblend("compare", "absent", *BUDGET, status=1))
