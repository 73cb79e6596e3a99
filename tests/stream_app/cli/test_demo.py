import json
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.samples import json_lines, request
from tests.system import COMMAND, environment, one_sentence, slateblend
from tests.waiting import wait_until


def columns(summary, content_type):
    """Budget, by score, expected, served and any podcast lovers' share, in the last table."""
    row = re.findall(rf"^{content_type} .*", summary, re.MULTILINE)[-1]
    return [float(number) for number in re.findall(r"([\d.]+)%", row)]


def test_real_traffic_gets_the_known_shares(shared_data):
    path = shared_data / "obd" / "men-candidates.jsonl.gz"
    summary = slateblend("demo", "--input", path, "--budget", "a=40,b=30,c=25,d=5").stdout
    assert "2,500 slates, 0 dead letters" in summary
    assert "Personalisation" not in summary
    for name, known in {"a": 40.42, "b": 30.31, "c": 25.26, "d": 4.01}.items():
        _, _, expected, served = columns(summary, name)
        assert expected == known
        assert abs(served - known) < 3 * (known * (100 - known) / 25_000) ** 0.5


@pytest.mark.faults
def test_a_file_larger_than_the_in_memory_cluster_keeps_loses_nothing():
    records = [request(f"r{n}", context="x" * 100_000) for n in range(300)]
    content = json_lines([*records, b"{oops"])
    summary = slateblend(
        "demo", "--input", "-", "--budget", "music=1", stdin=content, status=1
    ).stdout
    assert "300 slates, 1 dead letter" in summary


@pytest.mark.faults
def test_the_story_ends_with_a_supply_alert_that_has_resolved():
    summary = slateblend("demo", "--seconds", 65).stdout
    assert re.findall(r"^(FIRING|RESOLVED) .* UTC (.*?): (\w+)", summary, re.MULTILINE) == [
        ("FIRING", "budget_drift (supply)", "Podcast"),
        ("RESOLVED", "budget_drift (supply)", "Podcast"),
    ]
    assert summary.count("Policy ") == 1
    *_, everyone, lovers = columns(summary, "podcast")
    assert lovers > 1.5 * everyone


@pytest.mark.parametrize(
    ("arguments", "status"),
    [(["demo", "--personalize", 2], 1), (["traffic", "--personalize", 1], 2)],
)
def test_a_wrong_personalize_gets_one_sentence(arguments, status):
    assert "personalize" in one_sentence(slateblend(*arguments, status=status))


def post_with_the_printed_line(screen):
    """Post the demo's own request, one with a type that it does not know, and an invalid one."""
    assert shutil.which("curl"), "this test needs curl"
    line = re.search(r"curl -sS .*", screen)[0]
    good, foreign, bad = (
        json.loads(subprocess.check_output(each, shell=True, env=environment()))
        for each in (line, line.replace("music", "audiobook"), line.replace("0.9", '"high"'))
    )
    assert {item["content_type"] for item in good["items"]} == {"music", "podcast", "video"}
    assert good["policy"]["budget"]["podcast"] == 0.2
    assert foreign["request_id"] == "curl-1"
    assert bad["reason"] == "invalid_field"
    tail = re.search(r".*tail impressions", screen)[0].replace("impressions", "dead-letters")
    letter = subprocess.check_output(
        f"{tail} --from-beginning -n 1", shell=True, env=environment(), timeout=30
    )
    assert b"invalid_field" in letter


def children_of(pid):
    tasks = Path(f"/proc/{pid}/task").glob("*/children")
    return [int(child) for task in tasks for child in task.read_text().split()]


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


@pytest.mark.skipif(sys.platform != "linux", reason="it finds processes through /proc")
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_the_printed_line_changes_the_budget_and_no_process_is_left(tmp_path, ending):
    screen = tmp_path / "screen"
    variables = environment() | {"TMPDIR": str(tmp_path)}
    with (
        screen.open("w") as stderr,
        subprocess.Popen(
            [*COMMAND, "demo"], env=variables, stdout=subprocess.PIPE, stderr=stderr
        ) as demo,
    ):
        try:
            wait_until(lambda: "Latest slate" in screen.read_text(), "the first slates")
            children = children_of(demo.pid)
            budget, by_score, _, served, _ = columns(screen.read_text(), "podcast")
            assert by_score < 5 < served
            assert budget == 20
            assert "Personalisation, at strength 50%" in screen.read_text()
            if ending == signal.SIGINT:
                post_with_the_printed_line(screen.read_text())
                line = re.search(r".*budget set.*", screen.read_text())[0]
                subprocess.run(line, shell=True, check=True, env=environment())
                wait_until(
                    lambda: columns(screen.read_text(), "podcast")[0] == 50, "the new budget"
                )
        finally:
            demo.send_signal(ending)
        summary = demo.stdout.read().decode()
    if ending == signal.SIGINT:
        assert demo.returncode == 0
        assert "0 dead letters" in summary
        assert "audiobook" not in summary
        assert not list(tmp_path.glob("slateblend-demo-*"))
        # About 50, unless the story has reached the failure of supply, which leaves 22 of those.
        new_budget, _, expected, *_ = columns(summary, "podcast")
        assert new_budget == 50
        assert 20 < expected < 55
    assert len(children) == 3
    wait_until(lambda: not any(map(is_running, children)), "the demo's children to end", seconds=5)
