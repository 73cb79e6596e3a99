"""The function from record to impression, with no servers."""

import contextlib
import random
import time
from collections.abc import Callable, Sequence

import msgspec

from benchmarks import report
from benchmarks.workload import BUDGET, POLICIES, POOLS, request
from blending import cache
from stream_app.events.dead_letters import InvalidRecord
from stream_app.policy.document import policy_from
from stream_app.policy.scopes import PolicySet
from stream_app.serving.blender import blend_record
from stream_app.serving.offline import OfflineBlender

ROUNDS = 9
TIME = "2026-03-01T12:00:00Z"

Case = tuple[Callable[[bytes], object], Sequence[bytes]]


class _Candidate(msgspec.Struct, gc=False):
    item_id: str
    content_type: str
    score: float


class _Request(msgspec.Struct, gc=False):
    request_id: str
    surface: str
    market: str
    user_id: str
    timestamp: str
    candidates: list[_Candidate]


def _blending(policies: PolicySet = POLICIES) -> Callable[[bytes], object]:
    return lambda payload: blend_record(payload, policies, "0")


def _under(budget: dict[str, float], **fields: object) -> Callable[[bytes], object]:
    return _blending(PolicySet({"*": policy_from({"budget": budget, **fields})}))


def _personalised(payloads: list[bytes]) -> Callable[[bytes], object]:
    """Under `even`, with the prices that these requests have taught."""
    policy = policy_from({"budget": BUDGET, "strategy": "even", "personalize": 1})
    learnt = OfflineBlender(PolicySet({"*": policy}), "0")
    for payload in payloads:
        learnt.blend(payload)
    assert learnt.personalizer.counts["scores"], "no prices were learnt"
    return lambda payload: blend_record(payload, learnt.policies, "0", None, learnt.personalizer)


def _many(pools: dict[str, int] = POOLS, count: int = 1000, **fields: object) -> list[bytes]:
    return [request(pools, seed, timestamp=TIME, **fields) for seed in range(count)]


def _refused(payload: bytes) -> None:
    with contextlib.suppress(InvalidRecord):
        blend_record(payload, POLICIES, "0")
        raise AssertionError("the record was not refused")


def _microseconds(cases: dict[str, Case], rounds: int = ROUNDS) -> dict[str, list[float]]:
    """The cases take turns. Only those that are about a cold cache get one."""
    times: dict[str, list[float]] = {name: [] for name in cases}
    for _ in range(1 + rounds):
        for name, (function, payloads) in cases.items():
            if name.endswith("varying") or len(payloads) == 1:
                cache.clear_all()
            started = time.process_time()
            for payload in payloads:
                function(payload)
            times[name].append((time.process_time() - started) / len(payloads) * 1e6)
    return {name: values[1:] for name, values in times.items()}


def run() -> None:
    rng, usual = random.Random(0), _many()
    eight = {f"t{n}": weight for n, weight in enumerate([30, 20, 15, 10, 10, 5, 5, 5])}
    thirty = {f"t{n}": 1.0 for n in range(30)}
    varying = [
        request({t: rng.randint(0, 40) for t in eight}, n, slate_size=30) for n in range(300)
    ]
    scopes = PolicySet(
        {f"s{n}": policy_from({"budget": BUDGET | {"music": 70 + n / 1000}}) for n in range(10_000)}
    )
    full = _many(dict.fromkeys(eight, 30), 300, slate_size=30)
    wide = _many(dict.fromkeys(thirty, 10), 300)
    deep = dict.fromkeys(BUDGET, 100)

    def across(count: int) -> Case:
        """Each scope has a budget of its own."""
        return _blending(scopes), [request(seed=n, surface=f"s{n % count}") for n in range(10_000)]

    decode = msgspec.json.Decoder(_Request).decode
    few = _many({name: size // 5 for name, size in POOLS.items()})
    thousand = _many({name: 10 * size for name, size in POOLS.items()}, 200)
    times = _microseconds(
        {
            "decode": (decode, usual),
            "decode 20": (decode, few),
            "20 candidates": (_blending(), few),
            "decode 1,000": (decode, thousand),
            "personalised": (_personalised(usual), usual),
            "usual": (_blending(), usual),
            "numeric ids": (
                _blending(),
                [p.replace(b'"t-', b"").replace(b'", "content', b', "content') for p in usual],
            ),
            "full": (_under(eight), full),
            "varying": (_under(eight), varying),
            "even": (_under(BUDGET, strategy="even"), usual),
            "even full": (_under(eight, strategy="even"), full),
            "even varying": (_under(eight, strategy="even"), varying),
            "even 30 types": (_under(thirty, strategy="even"), wide),
            "1,000 candidates": (_blending(), thousand),
            "300 candidates": (_blending(), _many(deep, 300)),
            "100 positions": (_blending(), _many(deep, 300, slate_size=100)),
            "30 types": (_under(thirty), wide),
        }
    )
    times |= _microseconds({"1,000 scopes": across(1000), "10,000 scopes": across(10_000)}, 3)
    report.heading("Record to impression")
    report.row("CPU", times["usual"], " µs")
    for label, above, below, target in (
        ("Against decoding alone", "usual", "decode", "≤ 3, aim 1.7"),
        ("The same, with 20 candidates", "20 candidates", "decode 20", ""),
        ("The same, with 1,000 candidates", "1,000 candidates", "decode 1,000", ""),
        ("The same, under `even` with `personalize`", "personalised", "decode", ""),
        ("Numeric ids, against strings", "numeric ids", "usual", ""),
        (
            "Varying short pools and a cold cache, against full pools",
            "varying",
            "full",
            "≤ 6, aim 3",
        ),
        ("`even`, against `multinomial`", "even", "usual", "≤ 2"),
        ("The same, with eight types and 30 positions", "even full", "full", "≤ 2"),
        ("The same, with short pools and a cold cache", "even varying", "varying", "≤ 2"),
        ("The same, with 30 types", "even 30 types", "30 types", "≤ 2"),
        ("1,000 candidates, against 100", "1,000 candidates", "usual", "≤ 12"),
        ("100 positions, against 10 (300 candidates)", "100 positions", "300 candidates", ""),
        ("30 types, against 3 (300 candidates)", "30 types", "300 candidates", ""),
        ("10,000 scopes, against 1,000", "10,000 scopes", "1,000 scopes", ""),
    ):
        report.ratio(label, times[above], times[below], target)
    _extremes()


def _extremes() -> None:
    even = {f"t{n}": 1.0 for n in range(32)}
    lopsided = dict.fromkeys(even, 2e-12) | {"t0": 1.0}
    largest = request(dict.fromkeys(even, 199) | {"other": 20_000 - 32 * 199}, slate_size=200)
    filler = b'{"request_id": "r", "candidates": [], "context": [%b0]}'
    cases: dict[str, Case] = {
        "32 short pools, 200 positions, 20,000 candidates": (_under(even), [largest]),
        "The same, with shares as far apart as they may be": (_under(lopsided), [largest]),
        "4 MiB of bare NaNs": (_blending(), [filler % (b"NaN," * 800_000)]),
        "Rejecting 5 MiB": (_refused, [filler % (b"0," * 2**21 + b" " * 2**20)]),
        "Rejecting 50,000 candidates": (_refused, [request({"music": 50_000})]),
        "Rejecting 4 MiB of nesting": (_refused, [b'{"a":' * 800_000]),
        "Rejecting 201 positions": (_refused, [request(slate_size=201)]),
    }
    report.heading("The worst records")
    for label, values in _microseconds(cases, rounds=3).items():
        target = "milliseconds" if label.startswith("Rejecting") else "about 1,000"
        report.row(label, [value / 1000 for value in values], " ms", target)
