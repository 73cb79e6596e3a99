import base64
import json
import math
import os
import subprocess
import sys

import jsonschema
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import blending
from stream_app.events.dead_letters import InvalidRecord, dead_letter
from stream_app.policy.document import policy_from
from stream_app.policy.scopes import PolicySet
from stream_app.reports.schemas import json_schema
from stream_app.serving.blender import blend_record
from tests.json_values import json_values
from tests.samples import candidate, encoded, json_lines, request
from tests.system import COMMAND, environment


def under(**policy):
    return PolicySet({"*": policy_from({"budget": {"music": 1, "video": 0}, **policy})})


def strict_json(data):
    return json.loads(data.decode(), parse_constant=pytest.fail)


def impression(record, policies=None, **options):
    blended = blend_record(encoded(record), policies or under(), "0", **options)
    return strict_json(blended.impression)


def item_ids(record):
    return [item["item_id"] for item in impression(record)["items"]]


def refusal(record, policies=None):
    with pytest.raises(InvalidRecord) as raised:
        impression(record, policies)
    return f"{raised.value.reason}: {raised.value.detail}"


def with_candidates(text):
    return b'{"request_id": "r", "candidates": %b}' % text.encode()


def test_an_impression_holds_what_the_contract_promises():
    record = {
        "request_id": 7,
        "surface": " Home",
        "market": "DE",
        "user_id": 12,
        "timestamp": "2026-03-01T13:00:00+01:00",
        "slate_size": 2,
        "context": {"page": 1},
        "candidates": [
            candidate("p", "Podcast", 0.5, metadata={"k": [1]}),
            candidate("b", "book", 2),
        ],
    }
    policies = PolicySet({"home": policy_from({"budget": {"music": 70, "podcast": 30}})})
    result = impression(record, policies)
    jsonschema.validate(record, json_schema("candidates"))
    jsonschema.validate(result, json_schema("impressions"))
    certain = {"rank": 0, "propensity": 1, "step_probability": 1}
    assert result == {
        "schema_version": 1,
        "request_id": "7",
        "surface": "home",
        "market": "de",
        "user_id": "12",
        "timestamp": "2026-03-01T12:00:00Z",
        "slate_size": 2,
        "policy": {
            "scope": "home",
            "version": policies.policies["home"].version,
            "arm": None,
            "strategy": "multinomial",
            "budget": {"music": 0.7, "podcast": 0.3},
            "tolerance": 0.1,
        },
        "pool_sizes": {"music": 0, "podcast": 1, "book": 1},
        "expected_counts": {"music": 0, "podcast": 1, "book": 1},
        "log_probability": 0,
        "items": [
            {"position": 0, **candidate("p", "podcast", 0.5, metadata={"k": [1]}), **certain},
            {"position": 1, **candidate("b", "book", 2), **certain},
        ],
        "context": {"page": 1},
    }


def test_the_library_draws_the_workers_slate():
    record, budget = request("r-9"), {"music": 6, "podcast": 4}
    result = impression(record, under(budget=budget, propensity_matrix=True))
    ids, types, scores = zip(*(c.values() for c in record["candidates"]), strict=True)
    slate = blending.blend(scores, types, budget, item_ids=ids, request_id="r-9")
    assert [item["item_id"] for item in result["items"]] == slate.item_ids
    possible = {
        i: row for i, row in zip(ids, slate.propensity_matrix().tolist(), strict=True) if any(row)
    }
    assert {row["item_id"]: row["positions"] for row in result["propensity_matrix"]} == possible


def test_with_no_policy_the_slate_is_sorted_by_score_and_says_so():
    record = {"request_id": "r", "candidates": [candidate("a"), candidate("v", "video", 2)]}
    result = impression(record, PolicySet({}))
    assert [item["item_id"] for item in result["items"]] == ["v", "a"]
    assert (result["policy"]["strategy"], result["policy"]["scope"]) == ("score", None)


@pytest.mark.parametrize(
    ("surface", "market", "scope"),
    [("Home", "de", "home/de"), ("home", "fr", "home"), ("home", None, "home"), ("x", "de", "*")],
)
def test_the_most_specific_scope_wins(surface, market, scope):
    policies = PolicySet(dict.fromkeys(["*", "home", "home/de"], policy_from({"budget": "a=1"})))
    assert impression(request(surface=surface, market=market), policies)["policy"]["scope"] == scope


def test_the_records_own_time_stands_in_for_a_missing_timestamp():
    assert impression(request(), record_time_ms=86_400_000)["timestamp"] == "1970-01-02T00:00:00Z"


def test_each_reference_odd_event_is_handled(shared_data):
    cases = [
        json.loads(line) for line in (shared_data / "odd-events.jsonl").read_text().splitlines()
    ]
    assert cases
    for case in cases:
        text = case.get("payload")
        payload = base64.b64decode(case["payload_base64"]) if text is None else text.encode()
        if "items" in case:
            assert item_ids(payload) == case["items"], case["name"]
        else:
            assert case["dead_letter"] in refusal(payload), case["name"]


@pytest.mark.parametrize("score", ["NaN", "nan", "-nan", "null", '"NaN"', '""', '"NA"'])
def test_an_absent_score_ranks_last_and_is_counted(score):
    payload = with_candidates(
        f'[{{"item_id": "NaN", "content_type": "music", "score": {score}}},'
        ' {"item_id": "low", "content_type": "music", "score": -Infinity}]'
    )
    assert item_ids(payload) == ["low", "NaN"]
    assert impression(payload)["items"][1]["score"] is None
    assert blend_record(payload, under(), "0").unscored_candidates == 1


@pytest.mark.parametrize("score", ["Infinity", "+Inf", "inf", "1e999", '"Infinity"', '" 2E+3 "'])
def test_a_large_score_ranks_first_however_it_is_spelt(score):
    high = f'{{"item_id": "high", "content_type": "music", "score": {score}}}'
    assert (
        item_ids(with_candidates(f"[{json.dumps(candidate('a', score=999))}, {high}]"))[0] == "high"
    )


@pytest.mark.parametrize(
    ("written", "wanted"),
    [("7.0", "7"), ("1.0E10", "10000000000"), ("9007199254740993.0", "9007199254740993"),
     ("1.5", "1.5"), ("1" + "0" * 30, "1" + "0" * 30), ('"007"', "007"), ('"a\\ud83d"', "a\ufffd")],
)  # fmt: skip
def test_ids_come_out_as_strings_with_every_digit(written, wanted):
    assert item_ids(with_candidates(f'[{{"item_id": {written}, "content_type": "a"}}]')) == [wanted]


def test_a_repeat_under_another_spelling_is_one_item():
    repeats = [candidate(7, "MUSIC", 1), candidate("8", score=2), candidate("7", "music ", 3)]
    result = impression({"request_id": "r", "candidates": repeats})
    assert [(item["item_id"], item["score"]) for item in result["items"]] == [("7", 3), ("8", 2)]
    assert result["pool_sizes"]["music"] == 2


@pytest.mark.parametrize("nothing", ["[]", "null", "{}"])
def test_no_candidates_give_an_empty_slate(nothing):
    assert item_ids(with_candidates(nothing)) == []


CLEAN = request(context={"note": 'é "quoted" [{', "price": 1.5})


@pytest.mark.parametrize(
    "payload",
    [
        b"\xef\xbb\xbf" + encoded(CLEAN),
        b"\0\0\0\1\x2a" + encoded(CLEAN),
        b"\0\0\0\0\x7b\xef\xbb\xbf" + encoded(CLEAN),
        encoded(CLEAN) + b"\r\n\0",
        json.dumps(CLEAN, indent=2).encode(),
        *(json.dumps(CLEAN).encode(codec) for codec in ("utf-16", "utf-16-be", "utf-32-le")),
        encoded(CLEAN | {"slate_size": "10", "surface": "", "market": " ", "user_id": ""}),
        encoded(CLEAN | {"slate_size": 10.0, "market": math.nan, "extra": [math.inf, "\ud83d"]}),
    ],
    ids=range(10),
)
def test_other_writers_forms_give_the_clean_forms_bytes(payload):
    assert blend_record(payload, under(), "0") == blend_record(encoded(CLEAN), under(), "0")


def test_context_keeps_its_digits_and_stays_json():
    payload = b'{"request_id":1,"candidates":[],"context":{"a": 1.10, "b": 1e400, "c": NaN}}'
    assert (
        b'"context":{"a":1.10,"b":1e400,"c":null}' in blend_record(payload, under(), "0").impression
    )


def nested(levels):
    return json.loads("[" * levels + "]" * levels)


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (None, "tombstone"),
        (b" ", "not JSON: it is empty"),
        (b"[1]", "not a JSON object"),
        (encoded(json.dumps(request())), "encoded twice"),
        (b'{"request_id": "r", "candidates": [], "context": "\xe9"}', "byte 50 is not UTF-8"),
        ({"requestId": "r", "candidates": []}, "request_id is missing (the record has requestId"),
        ({"request_id": "r"}, "candidates is missing"),
        (request(""), "request_id is empty"),
        (request(None), "request_id is null"),
        (with_candidates('"many"'), "candidates: expected array"),
        (with_candidates("[null]"), "candidates[0]: expected object"),
        (request(candidates=[candidate(), candidate(True)]), "candidates[1].item_id is true"),
        (request(candidates=[candidate(content_type=" ")]), "candidates[0].content_type is empty"),
        (request(candidates=[candidate(score="0,5")]), "decimal point"),
        (request(candidates=[candidate(score=[1])]), "candidates[0].score is an array"),
        (request(timestamp="01/02/2026"), "timestamp is '01/02/2026'"),
        (request(slate_size=0), "slate_size is 0"),
        (request(slate_size=2.5), "slate_size is 2.5"),
        (request(slate_size=201), "limit of 200 positions"),
        (request("x" * 257), "request_id is over the limit of 256"),
        (request(candidates=[candidate("x" * 257)]), "item_id is over the limit of 256"),
        (request(pools={"music": 20_001}), "limit of 20,000"),
        (request(context="x" * 2**22), "limit of 4 MiB"),
        (request(context=nested(64)), "limit of 64 levels"),
        (request(unknown=nested(64)), "limit of 64 levels"),
        (request(candidates=[candidate(metadata=nested(62))]), "limit of 64 levels"),
        (b'{"a":' * 500_000, "limit of 64 levels"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_field_and_the_fault(record, message):
    assert message in refusal(record)


def test_a_record_on_every_limit_is_served():
    record = request(
        "x" * 256, {"music": 20_000}, slate_size=200, context=nested(63), note='\\"[' * 99
    )
    record["candidates"][0]["metadata"] = nested(61)
    payload = encoded(record).ljust(4 * 2**20)
    assert len(impression(payload)["items"]) == 200


def test_an_impression_too_large_for_a_record_is_refused():
    budget = {f"t{i}": 1 for i in range(32)}
    record = request(pools=dict.fromkeys(budget, 200), slate_size=200)
    assert "propensity_matrix" in refusal(record, under(budget=budget, propensity_matrix=True))


odd_candidates = st.fixed_dictionaries(
    {"item_id": st.integers() | json_values, "content_type": st.just("music") | json_values},
    optional={"score": json_values, "metadata": json_values},
)
odd_requests = st.fixed_dictionaries(
    {"request_id": st.just("r") | json_values, "candidates": st.lists(odd_candidates, max_size=3)},
    optional=dict.fromkeys(
        ["surface", "user_id", "timestamp", "slate_size", "context"], json_values
    ),
).map(encoded)


@st.composite
def damaged(draw):
    payload = draw(odd_requests | st.just(encoded(CLEAN)))
    start = draw(st.integers(0, len(payload)))
    return (
        payload[:start] + draw(st.binary(max_size=4)) + payload[start + draw(st.integers(0, 4)) :]
    )


@settings(max_examples=1000)
@given(st.binary() | odd_requests | damaged())
def test_any_bytes_give_an_impression_or_a_dead_letter(payload):
    try:
        assert impression(payload)["schema_version"] == 1
    except InvalidRecord as error:
        letter = strict_json(dead_letter(error, payload))
        assert base64.b64decode(letter["payload_base64"]) == payload
        assert letter["detail"]


def test_a_long_payload_is_cut_to_fit_a_brokers_default_limit():
    with pytest.raises(InvalidRecord) as raised:
        impression(b"x" * 2**21)
    letter = dead_letter(raised.value, b"x" * 2**21)
    jsonschema.validate(json.loads(letter), json_schema("dead-letters"))
    assert json.loads(letter)["truncated"]
    assert len(letter) < 1_000_000


@pytest.mark.skipif(sys.platform != "linux" or os.uname().machine != "x86_64", reason="x86 flags")
def test_a_processor_without_vector_extensions_writes_the_same_bytes(tmp_path):
    from numpy._core._multiarray_umath import __cpu_dispatch__

    pools = [{"a": 40, "b": n % 7, "c": n % 11, "d": 30} for n in range(60)]
    requests = json_lines(request(f"r{n}", p, slate_size=30) for n, p in enumerate(pools))
    (tmp_path / "p.json").write_text('{"budget": "a=7,b=3,c=2,d=1", "propensity_matrix": true}')
    old_processor = {
        "NPY_DISABLE_CPU_FEATURES": " ".join(__cpu_dispatch__),
        "GLIBC_TUNABLES": "glibc.cpu.hwcaps=-AVX2,-FMA",
        "PYTHONHASHSEED": "1",
    }
    command = [*COMMAND, "blend", "-", "--policy", tmp_path / "p.json"]
    outputs = [
        subprocess.check_output(command, input=requests, env=environment() | variables)
        for variables in ({}, old_processor)
    ]
    assert outputs[0] == outputs[1]
    assert outputs[0].count(b"\n") == 60
