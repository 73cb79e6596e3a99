"""Runs every check, and goes on past a server that is away."""

import asyncio
from functools import partial

from stream_app.concurrency import in_daemon_thread
from stream_app.config.settings import load_settings
from stream_app.doctor.environment import check_settings, misspelt_variables
from stream_app.doctor.finding import Finding, fault
from stream_app.doctor.receivers import check_receivers
from stream_app.doctor.store import check_policies, check_redis
from stream_app.doctor.topics import check_kafka
from stream_app.errors import PlainError
from stream_app.kafka.startup import prepare_process


async def check_everything() -> dict[str, list[Finding]]:
    """By subject. It creates no topic, changes no budget and sends no alert."""
    try:
        settings = load_settings()
    except PlainError as error:
        return {"settings": [fault(error), *misspelt_variables()]}
    prepare_process(settings)
    kafka, redis, receivers = await asyncio.gather(
        check_kafka(settings),
        in_daemon_thread(partial(check_redis, settings)),
        check_receivers(settings),
    )
    findings = {"settings": check_settings(settings), **kafka, "redis": redis}
    if redis[0].level == "ok":
        findings["policies"] = await in_daemon_thread(partial(check_policies, settings))
    return findings | {"receivers": receivers}
