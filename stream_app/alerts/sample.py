"""Sends a sample alert to each receiver."""

import asyncio
import uuid
from datetime import UTC, datetime

from msgspec.structs import replace

from stream_app.alerts.receivers import http_receivers
from stream_app.alerts.receivers.receiver import NotDelivered, Receiver
from stream_app.alerts.receivers.topic import TopicReceiver
from stream_app.config.settings import Settings
from stream_app.errors import UserError
from stream_app.events.alerts import Alert
from stream_app.kafka.cluster import ensure_topics
from stream_app.kafka.publisher import Publisher

# Slack's rate limit is one message a second.
_SECONDS_UNTIL_RESOLVED = 1.1


async def try_receivers(settings: Settings, *, with_topic: bool) -> dict[str, str | None]:
    """Send a test alert to each receiver, and return its error message, or None, by name.

    The test alert is then resolved, so that it leaves no open incident.
    """
    trials = {receiver.name: _try(receiver) for receiver in http_receivers(settings)}
    if with_topic:
        trials[TopicReceiver.name] = _try_topic(settings)
    return dict(zip(trials, await asyncio.gather(*trials.values()), strict=True))


async def _try(receiver: Receiver) -> str | None:
    summary = "This is a test from `slateblend alerts test`; nothing is wrong."
    now = datetime.now(UTC)
    alert = Alert(
        id=uuid.uuid4().hex, kind="test", status="firing", started_at=now, summary=summary
    )
    try:
        await receiver.send(alert)
        await asyncio.sleep(_SECONDS_UNTIL_RESOLVED)
        await receiver.send(replace(alert, status="resolved", ended_at=datetime.now(UTC)))
    except NotDelivered as fault:
        return str(fault)
    return None


async def _try_topic(settings: Settings) -> str | None:
    try:
        await ensure_topics(settings, [settings.topic("alerts")])
        async with Publisher(settings) as publisher:
            return await _try(TopicReceiver(publisher, settings.topic("alerts")))
    except UserError as error:
        return str(error)
