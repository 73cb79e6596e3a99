"""Small inputs for the comparison's tests."""

from stream_app.comparison.outcomes import read_outcomes
from stream_app.comparison.run import compare
from stream_app.comparison.traffic import read_traffic
from stream_app.files.records import FileRecord
from stream_app.policy.document import policy_from
from tests.samples import candidate, encoded


def scored(request_id="r", *, fields=None, **pools):
    """`a=[5, 3]` gives the candidates a0 and a1, with those scores."""
    candidates = [
        candidate(f"{name}{rank}", name, score)
        for name, scores in pools.items()
        for rank, score in enumerate(scores)
    ]
    return {"request_id": request_id, "candidates": candidates, **(fields or {})}


def as_file(records):
    return [FileRecord(line, encoded(record)) for line, record in enumerate(records, 1)]


def traffic_of(records, budget="a=1,b=1", slate_size=2, max_requests=None):
    policy = policy_from({"budget": budget, "slate_size": slate_size})
    return read_traffic(as_file(records), policy, max_requests)


def compared(records, outcomes=None, **options):
    traffic = traffic_of(records, **options)
    return compare(traffic, outcomes and read_outcomes(as_file(outcomes), traffic), "0")
