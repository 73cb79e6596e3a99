"""Faust as one first writes it: default settings, pydantic models, and a send for each event.

The mathematics are slateblend's own, so only the plumbing differs.
"""

from datetime import datetime

import faust
from pydantic import BaseModel

from benchmarks.peers import job
from benchmarks.workload import POLICIES
from blending.pools import build_pools
from blending.randomness import RequestRandom


class Candidate(BaseModel):
    item_id: str
    content_type: str
    score: float


class Page(BaseModel):
    request_id: str
    surface: str = "default"
    market: str | None = None
    user_id: str | None = None
    timestamp: datetime | None = None


class Request(Page):
    candidates: list[Candidate]


class Item(Candidate):
    position: int
    rank: int
    propensity: float
    step_probability: float


class Impression(Page):
    budget: dict[str, float]
    pool_sizes: dict[str, int]
    expected_counts: dict[str, float]
    log_probability: float
    items: list[Item]


app = faust.App(
    job.GROUP,
    broker=f"kafka://{job.BROKERS}",
    value_serializer="raw",
    web_enabled=False,
    topic_disable_leader=True,
)
impressions = app.topic(job.TARGET)


@app.agent(app.topic(job.SOURCE))
async def blend(payloads: faust.StreamT[bytes]) -> None:
    async for payload in payloads:
        request = Request.model_validate_json(payload)
        plan = POLICIES.plan_for(request.surface, request.market)
        pools = build_pools(request.candidates, plan.budget)
        slate = plan.strategy.draw(pools, plan.budget, 10, RequestRandom(0, request.request_id))
        columns = zip(
            slate.candidates, slate.ranks, slate.propensities, slate.step_probabilities, strict=True
        )
        impression = Impression(
            **{name: getattr(request, name) for name in Page.model_fields},
            budget=plan.applied.budget,
            pool_sizes=pools.sizes,
            expected_counts=dict(slate.expected_counts),
            log_probability=slate.log_probability,
            items=[
                Item(**vars(c), position=n, rank=rank, propensity=propensity, step_probability=step)
                for n, (c, rank, propensity, step) in enumerate(columns)
            ],
        )
        await impressions.send(
            key=request.request_id.encode(), value=impression.model_dump_json().encode()
        )


faust.Worker(app, loglevel="warning").execute_from_commandline()
