"""The worker's HTTP server."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import structlog
from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from stream_app.metrics import Metrics
from stream_app.settings import Settings

log = structlog.get_logger()


@asynccontextmanager
async def serving(settings: Settings, metrics: Metrics) -> AsyncIterator[None]:
    async def show_metrics(_: web.Request) -> web.Response:
        body = generate_latest(metrics.registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    application = web.Application()
    application.router.add_get("/metrics", show_metrics)
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, settings.http_host, settings.http_port).start()
            log.info("Serving HTTP.", host=settings.http_host, port=runner.addresses[0][1])
        except OSError as error:
            # A second worker on one machine is more useful running than refusing to.
            log.warning(
                "Running without HTTP; give this worker its own SLATEBLEND_HTTP_PORT.",
                error=error.strerror,
            )
        yield
    finally:
        await runner.cleanup()
