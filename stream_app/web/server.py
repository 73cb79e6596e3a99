"""The worker's HTTP server. Faust's own is never started."""

import errno
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.resources import files

import structlog
from aiohttp import web
from prometheus_client import generate_latest

from stream_app.config.settings import Settings
from stream_app.health import Health
from stream_app.metrics import Metrics
from stream_app.store.client.connection import Keyspace
from stream_app.web.api import Api
from stream_app.web.guard import MAX_BODY_BYTES, Guard, Handler, json_answer
from stream_app.web.openapi import openapi_document
from stream_app.web.routes import PREFIX, ROUTES

_MEDIA_TYPES = {
    "html": "text/html",
    "css": "text/css",
    "js": "text/javascript",
    "svg": "image/svg+xml",
}
# Version 0.0.4 is the one that every Prometheus reads.
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"

log = structlog.get_logger()


@asynccontextmanager
async def serving(
    settings: Settings, keyspace: Keyspace, metrics: Metrics, health: Health
) -> AsyncIterator[None]:
    """Serve HTTP until the `async with` block ends. If binding fails, only log a warning."""
    application = _application(settings, keyspace, metrics, health)
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, settings.http_host, settings.http_port).start()
            log.info("Serving HTTP.", host=settings.http_host, port=runner.addresses[0][1])
        except OSError as error:
            # A second worker on the same machine should still run, even though its port is taken.
            taken = error.errno == errno.EADDRINUSE
            remedy = "give this worker its own" if taken else "check SLATEBLEND_HTTP_HOST and"
            log.warning(
                f"Running without HTTP; {remedy} SLATEBLEND_HTTP_PORT.", error=error.strerror
            )
        yield
    finally:
        await runner.cleanup()


def _application(
    settings: Settings, keyspace: Keyspace, metrics: Metrics, health: Health
) -> web.Application:
    async def show_metrics(_: web.Request) -> web.Response:
        health.set_gauges(metrics)
        body = generate_latest(metrics.registry)
        return web.Response(body=body, headers={"Content-Type": _METRICS_TYPE})

    async def healthz(_: web.Request) -> web.Response:
        return _health_answer(health.liveness_failures())

    async def readyz(_: web.Request) -> web.Response:
        return _health_answer(health.readiness_failures())

    async def openapi(_: web.Request) -> web.Response:
        return json_answer(openapi_document())

    guard = Guard(settings)
    api = Api(keyspace, guard)
    application = web.Application(middlewares=[guard.middleware], client_max_size=MAX_BODY_BYTES)
    router = application.router
    router.add_get("/metrics", guard.scraping(show_metrics))
    router.add_get("/healthz", healthz)
    router.add_get("/readyz", readyz)
    router.add_get(f"{PREFIX}/openapi.json", openapi)
    for route in ROUTES:
        guarded = guard.changing if route.changes else guard.reading
        # A scope may hold a slash.
        path = PREFIX + route.path.replace("{scope}", "{scope:.+}")
        router.add_route(route.method, path, guarded(getattr(api, route.name)))
    for file in (files("stream_app.web") / "static").iterdir():
        if media_type := _MEDIA_TYPES.get(file.name.rpartition(".")[2]):
            path = "/" if file.name == "index.html" else f"/static/{file.name}"
            router.add_get(path, _fixed(file.read_bytes(), media_type))
    return application


def _health_answer(faults: list[str]) -> web.Response:
    return json_answer({"ok": not faults, "faults": faults}, 503 if faults else 200)


def _fixed(body: bytes, media_type: str) -> Handler:
    """Return a handler that always responds with this static body."""

    async def answer(_: web.Request) -> web.Response:
        return web.Response(body=body, content_type=media_type, charset="utf-8")

    return answer
