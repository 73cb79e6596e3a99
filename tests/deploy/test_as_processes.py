"""No Docker engine is at hand, so this runs the files' own commands and settings as processes.

Only what a container would have given them is replaced: each host and port by a free one on
loopback, and each volume by a folder.
"""

import json
import re
import shutil
import subprocess
import sys
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import urlencode

import pytest

from stream_app.demo.servers import child_process, free_port
from tests.deploy.test_files import COMPOSE, DEPLOY, GRAFANA, RULES
from tests.http import ask
from tests.samples import request
from tests.servers.kafka import java
from tests.system import COMMAND, environment
from tests.waiting import wait_until

pytestmark = pytest.mark.faults


class Machine(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.ports = folder, defaultdict(free_port)

    def local(self, text, service=None):
        """Workers share one port number, so theirs is looked up by service."""

        def address(match):
            number = int(match[2])
            key = (
                (match[1] if match[1] in COMPOSE["services"] else service)
                if number == 6066
                else number
            )
            return f"127.0.0.1:{self.ports[key]}"

        text = re.sub(r"([a-z]+|127\.0\.0\.1|):(\d{4,5})\b", address, text)
        text = re.sub(r"\$\{\w+:-\}", "", text)
        return re.sub(r"(^|=)/(?=etc|var|prometheus|alertmanager)", rf"\1{self.folder}/", text)

    def start(self, name, command, variables=None):
        (self.folder / name).mkdir(exist_ok=True)
        log = self.folder / name / "log"
        process = self.enter_context(child_process(command, log, variables))
        self.callback(lambda: print(f"--- {name}\n{log.read_text()[-2000:]}"))
        self.callback(process.kill)

    def wait_until_healthy(self, name, programs):
        _, program, *arguments = COMPOSE["services"][name]["healthcheck"]["test"]
        command = [*programs[Path(program).name], *(self.local(each, name) for each in arguments)]
        wait_until(lambda: not subprocess.run(command, capture_output=True).returncode, name, 120)


def test_the_compose_file(tmp_path, java_and_maven, redis_on_path, promtool):
    services = COMPOSE["services"]
    fetch = "import sys, urllib.request as u; u.urlopen(sys.argv[-1])"
    programs = {
        "kafka-broker-api-versions.sh": java("org.apache.kafka.tools.BrokerApiVersionsCommand"),
        "redis-cli": ["redis-cli"],
        "python": [sys.executable],
        "wget": [sys.executable, "-c", fetch],
    }
    with Machine(tmp_path) as machine:
        # The image's entry point makes a property of each KAFKA_ variable.
        variables = {k: machine.local(v) for k, v in services["kafka"]["environment"].items()}
        cluster, properties = variables.pop("CLUSTER_ID"), tmp_path / "server.properties"
        lines = [
            f"{k.removeprefix('KAFKA_').lower().replace('_', '.')}={v}"
            for k, v in variables.items()
        ]
        properties.write_text("\n".join(lines))
        subprocess.run(
            java("kafka.tools.StorageTool", "format", "-t", cluster, "-c", properties), check=True
        )
        machine.start("kafka", java("kafka.Kafka", properties))
        place = ["--bind", "127.0.0.1", "--port", str(machine.ports[6379])]
        machine.start("redis", services["redis"]["command"] + place)
        for name in ("kafka", "redis"):
            machine.wait_until_healthy(name, programs)

        for name in ("blend", "monitor", "serve", "traffic"):
            own = {k: machine.local(v) for k, v in services[name]["environment"].items()}
            variables = environment(http_port=machine.ports[name]) | own
            machine.start(name, COMMAND + services[name]["command"], variables)
        for name, program in (("alertmanager", "prometheus-alertmanager"), ("prometheus",) * 2):
            source, target, _ = services[name]["volumes"][0].split(":")
            for file in shutil.copytree(
                DEPLOY.parent / source, Path(machine.local(target))
            ).iterdir():
                file.write_text(machine.local(file.read_text()))
            machine.start(name, [program, *map(machine.local, services[name]["command"])])
        for name in ("blend", "monitor", "serve", "alertmanager", "prometheus"):
            machine.wait_until_healthy(name, programs)

        def prometheus(path, **query):
            return ask(machine.ports[9090], f"/api/v1/{path}?{urlencode(query)}").json["data"]

        def served():
            reply = ask(machine.ports["serve"], "/api/v1/blend", "POST", request())
            assert reply.status == 200
            return reply.json["policy"].get("personalize") == 0.5

        def wait_for_series(query):
            wait_until(lambda: prometheus("query", query=query)["result"], query, 90)

        # The dashboard's rates need a scrape from before the first request.
        wait_for_series("slateblend_serve_connections")
        wait_until(served, "the generated traffic's policy")
        wait_for_series('slateblend_serve_confirmed_total{topic="impressions"} > 0')
        assert (tmp_path / "var/lib/slateblend/slateblend.spool").is_dir()

        for target in (target for panel in GRAFANA["panels"] for target in panel["targets"]):
            query = target["expr"].replace("$__rate_interval", "1m").replace("$scope", "*")
            wait_for_series(query)
        (group,) = prometheus("rules")["groups"]
        assert [rule["name"] for rule in group["rules"] if rule["health"] != "err"] == [
            r["alert"] for r in RULES
        ]

        def paged():
            return [a["labels"] for a in ask(machine.ports[9094], "/api/v2/alerts").json]

        # The generated traffic's shortage of podcasts, through the monitor and the rules.
        assert [(a["alertname"], a["kind"]) for a in wait_until(paged, "an alert", 90)] == [
            ("SlateblendAlertFiring", "budget_drift")
        ]
        (scope,) = ask(machine.ports["monitor"], "/api/v1/status").json["scopes"]
        assert scope["types"]["music"]["engagements"]["play"]["count"] > 0
        own = {k: machine.local(v) for k, v in services["serve"]["environment"].items()}
        variables = environment(http_port=machine.ports["serve"]) | own
        doctor = subprocess.run([*COMMAND, "doctor", "--json"], env=variables, capture_output=True)
        warned = [s for s, each in json.loads(doctor.stdout).items() if each[-1]["level"] != "ok"]
        assert warned == ["receivers"]
        assert [each["level"] for each in json.loads(doctor.stdout)["serving"]] == ["ok", "ok"]
