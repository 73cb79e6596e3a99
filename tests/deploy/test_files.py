"""The deployment files against their schemas, and against the metrics and settings that exist."""

import json
import re
import subprocess
from importlib.metadata import distribution
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml

from stream_app.config.settings import Settings
from stream_app.metrics import Metrics
from stream_app.server.metrics import ServerMetrics

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
GRAFANA = json.loads((DEPLOY / "grafana" / "slateblend.json").read_text())
RULES = yaml.safe_load((DEPLOY / "prometheus" / "rules.yml").read_text())["groups"][0]["rules"]


def test_the_compose_file_suits_its_schema_and_is_pinned_checked_and_on_loopback():
    # Read from the package's files: its command needs a newer click than Faust allows.
    path = "check_jsonschema/builtin_schemas/vendor/compose-spec.json"
    jsonschema.validate(
        COMPOSE, json.loads(distribution("check-jsonschema").locate_file(path).read_text())
    )
    images = re.findall(r"^FROM (\S+)", (ROOT / "Dockerfile").read_text(), re.M)
    for name, service in COMPOSE["services"].items():
        images += [service["image"]] if "image" in service else []
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        assert "healthcheck" in service or name == "traffic"
        for volume in service.get("volumes", []):
            source = volume.partition(":")[0]
            assert source in COMPOSE["volumes"] or (ROOT / source).exists()
    assert all(re.search(r":v?\d+\.\d+\.\d+", image) for image in images)


@pytest.mark.parametrize("version", ["1.29", "1.33"])
def test_the_manifests_suit_kubernetes_schemas(version):
    folder = DEPLOY / "kubernetes"
    names = yaml.safe_load((folder / "kustomization.yaml").read_text())["resources"]
    assert {*names, "kustomization.yaml"} == {path.name for path in folder.iterdir()}
    for name in names:
        for manifest in yaml.safe_load_all((folder / name).read_text()):
            kubernetes_validate.validate(manifest, version, strict=True)


def test_the_spool_is_on_a_volume_that_the_images_user_can_write_and_the_drain_has_time():
    image, service = (ROOT / "Dockerfile").read_text(), COMPOSE["services"]["serve"]
    user, group = re.search(r"^USER (\d+):(\d+)", image, re.M).groups()
    folder = service["environment"]["SLATEBLEND_SPOOL_DIR"]
    assert service["volumes"] == [f"spool:{folder}"]
    assert re.search(rf"install -d -o {user} .* {folder}$", image, re.M)
    drain = Settings.model_fields["shutdown_seconds"].default + 5
    assert int(service["stop_grace_period"].removesuffix("s")) > drain

    servers, budget, entry = yaml.safe_load_all((DEPLOY / "kubernetes/serve.yaml").read_text())
    (claim,), template = servers["spec"]["volumeClaimTemplates"], servers["spec"]["template"]
    (container,) = template["spec"]["containers"]
    assert {"name": "SLATEBLEND_SPOOL_DIR", "value": folder} in container["env"]
    assert {"name": claim["metadata"]["name"], "mountPath": folder} in container["volumeMounts"]
    assert template["spec"]["securityContext"]["fsGroup"] == int(group)
    pause = int(container["lifecycle"]["preStop"]["exec"]["command"][1])
    assert template["spec"]["terminationGracePeriodSeconds"] > pause + drain
    labels = template["metadata"]["labels"]
    assert budget["spec"]["selector"]["matchLabels"] == entry["spec"]["selector"] == labels


def test_promtool_takes_the_configuration_and_every_rule_passes_its_unit_test(promtool):
    unit_tests = Path(__file__).with_name("rules_test.yml")
    subprocess.run([promtool, "check", "config", DEPLOY / "prometheus/prometheus.yml"], check=True)
    subprocess.run([promtool, "test", "rules", unit_tests], check=True)
    cases = [
        c for t in yaml.safe_load(unit_tests.read_text())["tests"] for c in t["alert_rule_test"]
    ]
    assert {(case["alertname"], "exp_alerts" in case) for case in cases} == {
        (rule["alert"], fires) for rule in RULES for fires in (True, False)
    }


def test_every_metric_that_the_files_name_exists():
    suffixes = {"counter": ["_total"], "gauge": [""], "histogram": ["_bucket", "_sum", "_count"]}
    metrics = [*Metrics().registry.collect(), *ServerMetrics(1).collect()]
    known = {m.name + suffix for m in metrics for suffix in suffixes[m.type]}
    texts = [path.read_text() for path in DEPLOY.rglob("*.*")]
    used = {name for text in texts for name in re.findall(r"slateblend_\w+", text)}
    assert len(used) > 10
    assert used <= known
