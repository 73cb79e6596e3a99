import base64
import json
import shutil
import signal
import time
import urllib.request
from email.utils import formatdate

import jsonschema
import pytest
from standardwebhooks import Webhook, WebhookVerificationError

from stream_app.demo.servers import child_process, free_port
from stream_app.reports.schemas import json_schema
from tests.conftest import unavailable
from tests.samples import BUDGET
from tests.system import slateblend
from tests.waiting import wait_until

SECRET = "whsec_" + base64.b64encode(b"a secret of twenty-four b").decode()
NOWHERE = f"http://127.0.0.1:{free_port()}"
ROUTING_KEY = "0123456789abcdef0123456789abcdef"


def all_receivers(inbox):
    return {
        "webhook_url": inbox.url("hook-t0ken"),
        "webhook_secret": SECRET,
        "slack_webhook_url": inbox.url("slack-t0ken"),
        "alertmanager_url": inbox.url("am/"),
        "pagerduty_url": inbox.url("pagerduty"),
        "pagerduty_routing_key": ROUTING_KEY,
    }


def break_and_fix(system, worker, scope="home"):
    """The quickest alert to provoke: a policy that is invalid for a moment."""
    system.hset(scope, b"oops")
    worker.wait_for_log("Alert firing")
    system.hset(scope, {"budget": BUDGET})
    worker.wait_for_log("Alert resolved")


def test_every_receiver_gets_firing_then_resolved_in_its_own_format(system, inbox):
    worker = system.start_worker("monitor", resolve_seconds=0, **all_receivers(inbox))
    break_and_fix(system, worker, "<!channel> & *co*")

    on_topic = system.wait_for("alerts", 2)
    assert [alert["status"] for alert in on_topic] == ["firing", "resolved"]
    jsonschema.validate(on_topic[0], json_schema("alerts"))
    hooks = inbox.wait_for("hook-t0ken", 2)
    assert [Webhook(SECRET).verify(hook.body, hook.headers) for hook in hooks] == on_topic
    assert hooks[0].headers["webhook-id"] != hooks[1].headers["webhook-id"]
    with pytest.raises(WebhookVerificationError):
        Webhook(SECRET).verify(hooks[1].body, hooks[0].headers)

    slack = inbox.wait_for("slack-t0ken", 2)[0].json
    assert "&lt;!channel&gt; &amp; *co*" in slack["text"]
    assert slack["mrkdwn"] is False

    trigger, resolve = (delivery.json for delivery in inbox.wait_for("pagerduty", 2))
    common = {"routing_key": ROUTING_KEY, "dedup_key": on_topic[0]["id"]}
    assert resolve == {**common, "event_action": "resolve"}
    assert trigger.items() >= {**common, "event_action": "trigger"}.items()
    assert trigger["payload"]["summary"] == on_topic[0]["summary"]
    assert trigger["payload"]["severity"] in {"critical", "error", "warning", "info"}
    assert trigger["payload"]["source"]


def test_faults_are_retried_in_order_and_hold_up_no_other_receiver(system, inbox):
    settings = all_receivers(inbox)
    inbox.answers["pagerduty"] += ["hang"] * 10
    inbox.answers["slack-t0ken"] += [(400, {})]
    inbox.answers["hook-t0ken"] += [
        (429, {"Retry-After": 3}),
        (307, {"Location": inbox.url("elsewhere")}),
    ]
    settings["alertmanager_url"] = f"http://user:t0ken@127.0.0.1:{free_port()}"
    worker = system.start_worker("monitor", resolve_seconds=0, log_level="debug", **settings)
    break_and_fix(system, worker)

    inbox.wait_for("hook-t0ken", 2)
    attempts = inbox.received["hook-t0ken"]
    assert [(a.status, a.json["status"]) for a in attempts] == [
        (429, "firing"), (307, "firing"), (200, "firing"), (200, "resolved"),
    ]  # fmt: skip
    assert attempts[1].at - attempts[0].at >= 3
    assert len({attempt.headers["webhook-id"] for attempt in attempts[:3]}) == 1
    assert not inbox.received["elsewhere"]
    assert [attempt.status for attempt in inbox.received["slack-t0ken"]] == [400, 200]
    assert not inbox.received["pagerduty"]
    assert len(system.wait_for("alerts", 2)) == 2
    for secret in ("t0ken", SECRET[6:], ROUTING_KEY, inbox.url("")):
        assert secret not in worker.log


@pytest.mark.faults
def test_pending_deliveries_survive_a_kill_and_go_out_once_among_several_workers(system, inbox):
    settings = {"resolve_seconds": 0, "webhook_url": inbox.url("hook")}
    inbox.answers["hook"] += [(503, {"Retry-After": formatdate(time.time() + 5, usegmt=True)})] * 99
    worker = system.start_worker("monitor", **settings)
    break_and_fix(system, worker)
    wait_until(lambda: len(system.messages("alerts")) == 2 and inbox.received["hook"], "an attempt")
    worker.end(signal.SIGKILL)
    inbox.answers["hook"].clear()
    successors = [system.start_worker("monitor", wait=False, **settings) for _ in range(2)]
    inbox.wait_for("hook", 2)
    assert [successor.end(signal.SIGTERM) for successor in successors] == [0, 0]
    assert [delivery.json["status"] for delivery in inbox.accepted("hook")] == [
        "firing",
        "resolved",
    ]


@pytest.fixture
def alertmanager(tmp_path, inbox):
    program = shutil.which("prometheus-alertmanager") or shutil.which("alertmanager")
    if program is None:
        unavailable("prometheus-alertmanager is not on PATH")
    route = {"receiver": "inbox", "group_wait": "0s", "group_interval": "1s"}
    receivers = [{"name": "inbox", "webhook_configs": [{"url": inbox.url("from-alertmanager")}]}]
    (tmp_path / "am.yml").write_text(json.dumps({"route": route, "receivers": receivers}))
    address = f"127.0.0.1:{free_port()}"
    options = ["--config.file=am.yml", "--storage.path=am", "--cluster.listen-address="]
    with child_process([program, *options, f"--web.listen-address={address}"], tmp_path / "am.log"):
        yield f"http://{address}"


def test_a_real_alertmanager_sees_it_fire_repeat_and_resolve(system, inbox, alertmanager):
    def active():
        with urllib.request.urlopen(f"{alertmanager}/api/v2/alerts") as response:
            return json.load(response)

    settings = {"alertmanager_url": alertmanager, "alertmanager_resend_seconds": 0.5}
    system.start_worker("monitor", resolve_seconds=0, **settings)
    system.hset("home", b"oops")
    (first,) = wait_until(active, "Alertmanager to show the alert")
    assert (first["labels"]["alertname"], first["labels"]["scope"]) == ("invalid_policy", "home")
    wait_until(lambda: active()[0]["endsAt"] > first["endsAt"], "a reminder")
    inbox.wait_for("from-alertmanager", 1)
    system.hset("home", {"budget": BUDGET})
    assert [d.json["status"] for d in inbox.wait_for("from-alertmanager", 2)] == [
        "firing",
        "resolved",
    ]
    assert active() == []


def test_alerts_test_tries_each_receiver_and_names_the_one_that_fails(inbox):
    inbox.answers["slack-t0ken"] += [(404, {})]
    result = slateblend("alerts", "test", status=1, **all_receivers(inbox))
    assert result.stdout.splitlines() == [
        "webhook: delivered", "slack: failed: HTTP 404", "alertmanager: delivered",
        "pagerduty: delivered",
    ]  # fmt: skip
    assert [d.json["event_action"] for d in inbox.accepted("pagerduty")] == ["trigger", "resolve"]
    assert len(inbox.accepted("am/api/v2/alerts")) == 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "no receiver is set"),
        ({"webhook_url": "hooks/t0ken"}, "SLATEBLEND_WEBHOOK_URL: should be a URL"),
        (
            {"webhook_url": NOWHERE, "webhook_secret": "t0ken"},
            "should be base64",
        ),
    ],
)
def test_wrong_settings_are_named_without_their_values(settings, message):
    (line,) = slateblend("alerts", "test", status=1, **settings).stderr.splitlines()
    assert message in line
    assert "t0ken" not in line
