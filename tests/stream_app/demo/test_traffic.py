import random
from collections import Counter

import msgspec
import pytest
from rich.console import Console

from stream_app.demo.scoreboard import Scoreboard
from stream_app.demo.traffic import DemoTraffic, generate_request, loves_podcasts
from stream_app.events.impressions import Impression
from stream_app.policy.document import policy_from
from stream_app.policy.scopes import PolicySet
from stream_app.serving.offline import OfflineBlender

POLICY = policy_from({"budget": "music=70,podcast=20,video=10", "personalize": 0.5})


@pytest.fixture(scope="module")
def requests():
    rng = random.Random(0)
    return [generate_request(f"r{n}", 1, rng) for n in range(900)]


@pytest.fixture(scope="module")
def impressions(requests):
    blended = map(OfflineBlender(PolicySet({"*": POLICY}), "0").blend, requests)
    return [msgspec.json.decode(each.impression, type=Impression) for each in blended]


def test_the_live_view_has_the_lovers_share_beside_everyones_across_changes_of_price(
    requests, impressions
):
    def shown(view):
        screen = Console(width=80)
        with screen.capture() as capture:
            screen.print(view)
        return capture.get()

    board = Scoreboard(loves_podcasts)
    for request, impression in zip(requests, impressions, strict=True):
        board.count_request(request)
        board.count_impression(impression)
    assert len({each.policy.version for each in impressions}) > 2
    assert shown(board.summary()).count(f"Policy {POLICY.version},") == 1
    view = shown(board.live_view(""))
    assert "over the latest 300 slates" in view
    (row,) = (line for line in view.splitlines() if line.startswith("podcast"))
    everyone, lovers = (float(cell.strip("%")) for cell in row.split()[4:6])
    assert everyone == pytest.approx(20, abs=3)
    assert lovers > 30


def test_podcast_lovers_play_more_of_the_podcasts_that_they_see(impressions):
    world, actions = DemoTraffic(), Counter()
    for impression in impressions * 10:
        for event in map(msgspec.json.decode, world.engagements(impression)):
            if event["item_id"].startswith("podcast"):
                actions[loves_podcasts(impression.user_id), event["action"]] += 1
    lovers, others = (actions[who, "play"] / actions[who, "view"] for who in (True, False))
    assert lovers > 2.5 * others > 0
