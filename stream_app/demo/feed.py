"""Sends the demo's generated traffic to existing servers, for `slateblend traffic`."""

import secrets
from contextlib import suppress

import msgspec
import structlog

from stream_app.concurrency import first_of
from stream_app.config.settings import Settings
from stream_app.demo.traffic import DemoTraffic
from stream_app.events.impressions import Impression
from stream_app.kafka.cluster import ensure_topics
from stream_app.kafka.publisher import Publisher
from stream_app.kafka.reader import TopicReader
from stream_app.kafka.records import Outgoing
from stream_app.policy.document import Policy
from stream_app.policy.scopes import EVERYWHERE
from stream_app.store.client.connection import redis_session
from stream_app.store.policies.ledger import Ledger
from stream_app.store.policies.store import PolicyStore

log = structlog.get_logger()


async def feed(settings: Settings, first_policy: Policy | None) -> None:
    """Send requests, and engagements with their slates, until cancelled. Raises UserError.

    `first_policy` becomes the policy of the scope `*`, unless that already has one.
    """

    def set_unless_set(ledger: Ledger) -> None:
        if first_policy and not ledger.policy(EVERYWHERE):
            ledger.put(EVERYWHERE, first_policy, "traffic")

    if first_policy:
        with redis_session(settings) as keyspace:
            PolicyStore(keyspace).transact(set_unless_set)
    topics = [settings.topic(kind) for kind in ("candidates", "impressions", "engagements")]
    candidates, impressions, engagements = topics
    await ensure_topics(settings, topics)
    # Each run has its own request ids, or the monitor would drop a second run's as duplicates.
    prefix = f"demo-{secrets.token_hex(4)}"
    world = DemoTraffic(prefix)

    async def ask() -> None:
        caption = ""
        async for batch in world.requests():
            if world.caption != caption:
                log.info(caption := world.caption)
            await publisher.deliver(candidates, [Outgoing(record.payload) for record in batch])

    async def engage() -> None:
        async for records in reader.follow():
            events = []
            for record in records:
                with suppress(msgspec.DecodeError):
                    impression = msgspec.json.decode(record.value or b"", type=Impression)
                    if impression.request_id.startswith(prefix):
                        events += world.engagements(impression)
            await publisher.deliver(engagements, [*map(Outgoing, events)])

    async with (
        Publisher(settings) as publisher,
        TopicReader(settings, impressions, "end") as reader,
    ):
        await first_of(ask(), engage())
