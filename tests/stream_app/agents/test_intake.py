"""Other formats and field names, through real Kafka and a real worker."""

import gzip
import json
from datetime import datetime

import pytest
from confluent_kafka.schema_registry import header_schema_id_serializer

from tests.samples import BUDGET, encoded, engagement, request, served
from tests.serializers import (
    AVRO_REQUEST,
    PROTO_REQUEST,
    array,
    avro_writer,
    proto_class,
    proto_writer,
    record,
)
from tests.servers.apicurio import apicurio
from tests.servers.registry import StandInRegistry
from tests.system import one_sentence, parsed_lines
from tests.waiting import wait_until

WARNING = "may not be read as they are meant"


@pytest.fixture
def registry(system):
    with StandInRegistry() as registry:
        system.settings["schema_registry_url"] = registry.url
        yield registry


def slates(impressions):
    return {each["request_id"]: each["items"] for each in impressions}


def offline(system, records):
    lines = b"\n".join(map(encoded, records))
    budget = ",".join(f"{name}={share}" for name, share in BUDGET.items())
    return slates(parsed_lines(system.run("blend", "-", "--budget", budget, stdin=lines).stdout))


@pytest.mark.faults
def test_mixed_formats_an_evolving_schema_and_an_outage_of_the_registry(system, registry):
    system.hset("*", {"budget": BUDGET})
    worker = system.start_worker("all")
    requests = [request(f"r{number}") for number in range(8)]
    avro, proto = avro_writer(registry.url), proto_writer(registry.url)
    in_header, headers = {"schema.id.serializer": header_schema_id_serializer}, [("trace", b"1")]
    system.produce([avro(requests[0]), proto(requests[1]), requests[2]])
    guid_only = avro_writer(registry.url, options=in_header)(requests[3], headers)
    headers += [("__TypeId__", b"com.shop.Request"), ("__Key_TypeId__", b"java.lang.Long")]
    headers += [("content-type", b"avro/binary+7"), ("contentType", b"application/json")]
    system.produce([guid_only, b"\xff"], headers=headers)
    system.produce([b"\0\0\0\0\x63\2a", avro(requests[0])[:-9]])
    system.wait_for("impressions", 4)
    details = sorted(letter["detail"] for letter in system.wait_for("dead-letters", 3))
    assert details[0] == "the record is not JSON, and the schema registry has no schema 99"
    assert [detail.startswith("the record is not valid Avro") for detail in details[1:]] == [
        True
    ] * 2
    for kind in ("impressions", "dead-letters"):
        assert [m.headers() for m in system.messages(kind) if m.headers()] == [
            [("trace", b"1"), ("contentType", b"application/json")]
        ]

    added = record("_", experiment="string")["fields"]
    evolved = avro_writer(registry.url, AVRO_REQUEST | {"fields": added + AVRO_REQUEST["fields"]})
    newer = proto_class(
        "shop.Request", PROTO_REQUEST.replace("string market = 3", "int64 page = 9")
    )
    later = [
        evolved(requests[4] | {"experiment": "e"}),
        requests[5],
        proto_writer(registry.url, newer)(requests[6] | {"page": 2}),
        avro(requests[7]),
    ]
    click = record("Click", request_id="string", item_id="string", action="string")
    shown = system.wait_for("impressions", 4)[0]
    clicked = avro_writer(registry.url, click)(
        engagement(shown["request_id"], shown["items"][0]["item_id"])
    )
    registry.fault = 503, b""
    system.produce(later, partition=0)
    system.produce([clicked], "engagements")
    assert "status 503" in worker.wait_for_log("Waiting for the schema registry", times=2)["error"]
    assert sum(system.end_offsets("impressions").values()) == 4
    assert worker.http("/metrics").total("registry_wait_seconds") > 0
    registry.fault = None
    assert slates(system.wait_for("impressions", 8)) == offline(system, requests)
    for kind in ("impressions", "engagements"):
        system.wait_for_no_lag(kind, "monitor")
    (scope,) = system.status()["scopes"]
    clicks = [
        each["engagements"].get("click", {}).get("count", 0) for each in scope["types"].values()
    ]
    assert (scope["slates"], sum(clicks)) == (8, 1)
    assert sum(system.end_offsets("dead-letters").values()) == 3
    assert not worker.events(WARNING)

    dumped = parsed_lines(system.run("tail", "candidates", "--dump").stdout)
    assert offline(system, [each for each in dumped if isinstance(each, dict)]) == offline(
        system, requests
    )


FIELDS = """
candidates:
  where: {kind: page}
  request_id: id
  item_id: skus[]
  content_type: types[]
impressions: {request_id: id, items: shelf}
engagements:
  where: {kind: event}
  request_id: page
  action: {path: verb, values: {tap: click, click: mouse}}
"""


def test_a_mapping_holds_for_topics_serve_and_doctor_and_each_tells_of_misreads(system, tmp_path):
    (tmp_path / "fields.yaml").write_text(FIELDS)
    system.settings["fields_file"] = tmp_path / "fields.yaml"
    system.hset("*", {"budget": {"music": 70, "podcasts": 30}})
    worker, server = system.start_worker("all"), system.start_server()
    page = {"kind": "page", "userId": "u", "skus": ["a", "b"], "types": ["music", "podcast"]}
    tap = {"kind": "event", "item_id": "a", "verb": "tap"}
    system.produce([page | {"id": "topic"}, {"kind": "heartbeat"}, {"kind": "page"}])
    system.produce([{"id": "theirs", "shelf": served()["items"]}], "impressions")
    system.produce([tap | {"page": "topic"}], "engagements")

    reply = server.http("/api/v1/blend", "POST", page | {"id": "http"})
    assert [item["item_id"] for item in reply.json["items"]] == ["a", "b"]
    assert server.http("/api/v1/blend", "POST", {"kind": "heartbeat"}).status == 400
    events = [{"schema": {}, "payload": tap | {"page": "http"}}, {"kind": "heartbeat"}]
    assert server.http("/api/v1/engagements", "POST", events).json == {"accepted": 1}

    def counted():
        music = [scope["types"]["music"] for scope in system.status()["scopes"]]
        clicks = sum(each["engagements"].get("click", {}).get("count", 0) for each in music)
        return (sum(each["served"] for each in music), clicks) == (3, 2)

    wait_until(counted, "three slates and two clicks")
    system.wait_for_no_lag()
    assert worker.http("/metrics").total("left_out_total", topic="candidates") == 1
    report = json.loads(system.run("doctor", "--json").stdout)["records"]
    told = [each["text"] for each in report if each["level"] == "warning"]
    assert "1 of the latest 3 records" in told[0]
    for phrase in ("{user_id: userId}", "should podcasts be podcast?", "records as not candidates"):
        assert sum(phrase in text for text in told) == 1
        for process in (worker, server):
            process.wait_for_log(phrase)
            assert len(process.events(phrase)) == 1


@pytest.mark.parametrize("command", ["worker", "serve"])
def test_a_wrong_mapping_stops_the_start(redis_only, tmp_path, command):
    (tmp_path / "fields.yaml").write_text("candidates: {scor: p}")
    settings = {"fields_file": tmp_path / "fields.yaml", "spool_dir": tmp_path / "spool"}
    assert "did you mean score?" in one_sentence(redis_only.run(command, status=1, **settings))


@pytest.mark.faults
def test_groceries_as_avro_and_protobuf_through_a_real_registry_give_the_impressions_of_its_json(
    system, shared_data, tmp_path
):
    file = shared_data / "groceries" / "candidates.jsonl.gz"
    requests = parsed_lines(gzip.decompress(file.read_bytes()).decode())
    budget = "grocery=45,produce=20,meat=15,deli=10,household=10"
    expected = system.run("blend", file, "--budget", budget).stdout.encode().splitlines()
    system.run("budget", "set", "*", *budget.split(","))
    kinds = {
        "type": "enum",
        "name": "Kind",
        "symbols": [s.split("=")[0].upper() for s in budget.split(",")],
    }
    item = record("Item", item_id="long", content_type=kinds, score=["null", "double"])
    schema = AVRO_REQUEST | {
        "fields": AVRO_REQUEST["fields"][:-1] + record("_", candidates=array(item))["fields"]
    }

    def typed(fields):
        items = [
            c | {"item_id": int(c["item_id"]), "content_type": c["content_type"].upper()}
            for c in fields["candidates"]
        ]
        return fields | {
            "timestamp": datetime.fromisoformat(fields["timestamp"]),
            "candidates": items,
        }

    with apicurio(tmp_path) as url:
        avro, proto = avro_writer(url, schema), proto_writer(url)
        system.start_worker(schema_registry_url=url)
        system.produce(avro(typed(each)) for each in requests)
        system.produce([*map(proto, requests[:500]), b"\0\0\0\1\0\2a"])
        (letter,) = system.wait_for("dead-letters", 1)
        system.wait_for_no_lag(seconds=120)
    assert "has no schema 256" in letter["detail"]
    impressions = [message.value() for message in system.all_messages("impressions")]
    assert len(expected) == 8019
    assert sorted(impressions) == sorted(expected + expected[:500])
