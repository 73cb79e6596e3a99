"""The native core and the Python code give the same bytes, and the same dead letters."""

import gc
import json
import os
import random
import struct
import sys
from itertools import pairwise

import pytest

from stream_app.events.candidates import CandidatesEvent, _UsualEnvelope, scan_request
from stream_app.events.dead_letters import InvalidRecord
from stream_app.policy.document import policy_from
from stream_app.policy.scopes import PolicySet
from stream_app.serving.blender import blend_record
from stream_app.serving.offline import OfflineBlender
from tests import native_core
from tests.system import slateblend

# Try others after a change to native/.
SEED = int(os.environ.get("TEST_SEED", "0"))
BUDGET = {"music": 60, "podcast": 30, "video": 10}
POLICIES = [
    PolicySet({}),
    *(
        PolicySet({"*": policy_from({"budget": BUDGET, **fields})})
        for fields in (
            {},
            {"propensity_matrix": True, "budget": BUDGET | {"news": 0}},
            {"strategy": "even"},
            {"strategy": "even", "max_run": 2, "max_per_group": 2, "slots": {"3": "video"}},
            {"max_per_group": 1, "budget": BUDGET | {"news": 0}},
            {"max_per_group": 5, "slate_size": 40},
            {"max_per_group": 1, "slots": {"0": {"item_id": "7"}, "2": "3"}},
            {"slots": {"1": {"item_id": "i5"}}, "propensity_matrix": True},
            {"strategy": "at_least", "protect": ["podcast"]},
            {"strategy": "mmr", "lambda": 0.5},
            {"strategy": "softmax", "temperature": 1, "slate_size": 3},
            {"strategy": "weighted", "weights": {"podcast": 2}},
            {"strategy": "pinned", "pins": {"0": "podcast", "1": "4"}, "max_per_group": 2},
            {"arms": {"a": {"traffic": 1, "strategy": "score"}, "b": {"traffic": 1}}},
        )
    ),
]
TYPES = ["music", "music", "podcast", "video", "news", "Music ", "\uff4d\uff55sic", "h\u00f6rbuch"]
TOKENS = [
    *rb'''null true NaN -Infinity 0 -0 -0.0 0e0 00 01 1. .5 +1 - 1e 1e999 -1e-999 1E+2 7 7.0 "7"
    0.50 -0.5 0.0001 0.00001 0.00000001 1.5e1 12345678901234.5 0.10000000000000001 9.999999999999999
    9223372036854775807 9223372036854775808 -9223372036854775808 123456789012345678901234567890
    "" "a\"b" "a\/b" "\u0061" "\ud83d\ude00" "\ud83d" "\ude00" "\u12" "\x" "\u0000"
    [] {} [1,] {"a"} {"a":1,} [[]] {"string":"music"} nul "score" "item_id" "content_type"
    "metadata" "group" "candidates" "shown" "sc\u006fre" "c\u0061ndidates" , : { } [ ] "'''.split(),
    b'" "', b'"\t"', b'"\x7f"', b'"\xff"', b'"mus\xc3"', b'"\xed\xa0\x80"', b"\0", b"\x0c", b"",
    b"200", b"201", b'"0123456789abcde"', b'"0123456789abcdef"', b'"0123456789abcdef\\n"',
    *(b'"%b"' % (letter.encode() * count) for letter in "a\u00e9" for count in (128, 256, 257)),
    *(b"[" * depth + b"]" * depth for depth in range(60, 66)),
]  # fmt: skip


@pytest.fixture(autouse=True)
def _needs_the_core():
    native_core.require()


def a_record(rng):
    as_id = rng.choice([int, str, "i{}".format, "\u00e9pisode-0123456789-{}".format])
    as_score = rng.choice(
        [
            rng.random,
            lambda: rng.randint(-2, 2),
            lambda: round(rng.gauss(0, 1) * 10 ** rng.randint(-4, 14), rng.randint(0, 12)),
            lambda: rng.choice([None, 0.0, -0.0, 0.5]),
            lambda: rng.gauss(0, 1) * 10 ** rng.randint(-9, 20),
        ]
    )
    types, candidates = rng.sample(TYPES, rng.randint(1, len(TYPES))), []
    for _ in range(rng.choice([1, 3, 12, 40, 140])):
        fields = {"item_id": as_id(rng.randrange(30)), "content_type": rng.choice(types)}
        optional = {
            "score": (0.95, as_score()),
            "group": (0.7, rng.choice([None, "", 1, "1", 2, "b", "c"])),
            "metadata": (0.2, rng.choice([None, 1.50, {"title": 'a "b"\n\U0001f600', "n": [1]}])),
            "features": (0.1, [True, {"score": 1e-7}]),
        }
        fields |= {name: value for name, (p, value) in optional.items() if rng.random() < p}
        candidates.append(dict(rng.sample(list(fields.items()), len(fields))))
    shown = [{"item_id": rng.choice([as_id, str])(n), "content_type": "MUSIC"} for n in range(9)]
    optional = {
        "shown": rng.sample(candidates, min(5, len(candidates))) + shown[: rng.randrange(9)],
        "slate_size": rng.randint(1, 14),
        "user_id": rng.randrange(99),
        "market": "DE",
        "timestamp": rng.choice([1772031200.25, "2026-03-01T12:00:00Z"]),
        "context": {"candidates": [{"item_id": "x"}]},
    }
    record = [("request_id", rng.randrange(10**6)), ("candidates", candidates)]
    record += [field for field in optional.items() if rng.random() < 0.4]
    layout = rng.choice([{}, {"separators": (",", ":")}, {"indent": "\t"}])
    fields = dict(rng.sample(record, len(record)))
    return json.dumps(fields, ensure_ascii=rng.random() < 0.2, **layout).encode()


def damaged(payload, rng):
    """Replace a key or a value, repeat a stretch, change a byte, or cut the record short."""
    starts = [0] + [at + 1 for at, byte in enumerate(payload) if byte in b":,{["]
    at = rng.randrange(len(starts) - 1)
    start, end = starts[at], starts[at + 1] - 1
    later, anywhere = rng.choice(starts[at : at + 9]), rng.randrange(len(payload))
    return rng.choices(
        [
            payload[:start] + rng.choice(TOKENS) + payload[end:],
            payload[:later] + payload[start:],
            payload[:anywhere] + rng.randbytes(1) + payload[anywhere + 1 :],
            payload[:anywhere],
            payload + rng.choice(TOKENS),
        ],
        [20, 4, 4, 1, 1],
    )[0]


def outcome(payload, policies):
    try:
        return blend_record(payload, policies, "0", 1772031200000)
    except InvalidRecord as error:
        return error.reason, error.detail


def is_scanned(payload):
    try:
        return type(scan_request(payload, True).candidates) is not list
    except InvalidRecord:
        return False


def compare(cases):
    """Return the share of the records that the native core read."""
    with native_core.turned_off():
        expected = [outcome(*case) for case in cases]
    for case, result in zip(cases, expected, strict=True):
        assert outcome(*case) == result, case[0]
    return sum(is_scanned(payload) for payload, _ in cases) / len(cases)


def test_sound_records_under_every_strategy_and_rule():
    rng = random.Random(SEED)
    assert compare([(a_record(rng), rng.choice(POLICIES)) for _ in range(1500)]) > 0.7


@pytest.mark.parametrize("fields", [{}, {"strategy": "even", "max_run": 3, "slate_size": 40}])
def test_personalised_slates(fields):
    rng = random.Random(SEED)
    policies = PolicySet({"*": policy_from({"budget": BUDGET, "personalize": 0.9, **fields})})

    def a_request(number):
        scores = [round(rng.gauss(0, 1), rng.choice([1, 9])) for _ in range(60)]
        scores += rng.choices([[], [None] * 30, [9.0]], [20, 1, 1])[0]
        items = [
            {"item_id": n, "content_type": rng.choice([*BUDGET]), "score": rng.choice(scores)}
            for n in range(rng.choices([4, 70], [1, 20])[0])
        ]
        return json.dumps({"request_id": number, "user_id": number, "candidates": items}).encode()

    payloads = [a_request(number) for number in range(700)]
    with native_core.turned_off():
        expected = [*map(OfflineBlender(policies, "0").blend, payloads)]
    blender = OfflineBlender(policies, "0")
    assert [*map(blender.blend, payloads)] == expected
    assert blender.personalizer.counts["scores"] > 50


def test_damaged_records():
    rng = random.Random(SEED)
    records = [a_record(rng) for _ in range(300)]
    cases = [(damaged(rng.choice(records), rng), rng.choice(POLICIES[:6])) for _ in range(4000)]
    assert 0.05 < compare(cases) < 0.6


def test_each_awkward_token_in_each_place():
    record = (
        b'{"request_id":"r","surface":"s","market":"m","user_id":"u","timestamp":1,"slate_size":2,'
        b'"ranker_version":1,"shown":[{"item_id":"b","content_type":"music"}],'
        b'"context":1,"candidates":[{"item_id":"a","content_type":"music",'
        b'"score":1,"metadata":1,"group":1,"other":1},{"item_id":"7","content_type":"video"}]}'
    )
    places = [at + 1 for at, byte in enumerate(record) if byte in b":,{["]
    payloads = [
        record[:start] + token + record[end - 1 :]
        for start, end in pairwise(places)
        for token in TOKENS
    ]
    payloads += [payload.replace(b'"7"', b"7") for payload in payloads]
    assert compare([(p, policies) for p in payloads for policies in POLICIES[1:6:4]]) > 0.05


def test_a_scanned_record_has_every_field_of_the_event():
    fields = {*_UsualEnvelope.__struct_fields__, "candidates"}
    assert fields == set(CandidatesEvent.__struct_fields__)


def test_scores_have_the_bits_that_python_reads():
    rng = random.Random(SEED)
    texts = [repr(rng.uniform(-1, 1) * 10 ** rng.randint(-30, 30)) for _ in range(5000)]
    texts += [f"0.{rng.randrange(10**19):019}"[: rng.randint(3, 21)] for _ in range(5000)]
    texts += [f"{rng.randrange(10**n)}.{rng.randrange(10 ** (19 - n))}" for n in range(19)] * 9
    texts += [f"{rng.random():.{rng.randint(0, 19)}e}".replace("e-0", "E-1") for _ in range(2000)]
    texts += [f"0.{'0' * zeros}{rng.randrange(10**20)}"[:38] for zeros in range(30)] * 3
    texts += ["0e0", "-0e-25", "0.000000000000000000000000", "1e-27", "1e-28", "1.5e+1", "1e-0005"]
    # Halfway between two doubles, and just beside it.
    texts += [f"{2**52 + rng.randrange(99)}.{rest}" for rest in ("5", "499", "501") * 99]
    texts += [str(2**53 + n) for n in range(9)]
    items = ",".join(f'{{"item_id":1,"content_type":"a","score":{text}}}' for text in texts)
    payload = f'{{"request_id":1,"candidates":[{items}]}}'.encode()
    assert is_scanned(payload)
    for text, candidate in zip(texts, scan_request(payload, False).candidates, strict=True):
        assert struct.pack("d", candidate.score) == struct.pack("d", float(text)), text


@pytest.mark.parametrize(("count", "types"), [(20_000, 3), (20_001, 3), (200, 64), (200, 65)])
def test_at_the_limits(count, types):
    items = [{"item_id": n, "content_type": n % types, "score": n % 7} for n in range(count)]
    items = [item | {"content_type": f"t{item['content_type']}"} for item in items]
    payload = json.dumps({"request_id": "r", "candidates": items}).encode()
    assert compare([(payload, POLICIES[1])]) == (count <= 20_000 and types <= 64)


def test_nothing_is_leaked():
    rng = random.Random(1)
    records = [a_record(rng) for _ in range(100)]
    payloads = records + [damaged(record, rng) for record in records]

    def blocks_after_a_round():
        for number, payload in enumerate(payloads):
            outcome(payload, POLICIES[number % 8])
        gc.collect()
        return sys.getallocatedblocks(), sum(map(sys.getrefcount, payloads))

    blocks, references = [blocks_after_a_round() for _ in range(3)][-1]
    later_blocks, later_references = [blocks_after_a_round() for _ in range(5)][-1]
    assert later_references == references
    assert later_blocks - blocks < 200


def test_the_version_says_which_is_in_use():
    assert slateblend("--version").stdout.endswith(" (native core)\n")
    assert slateblend("--version", native="false").stdout.endswith(" (pure Python)\n")
