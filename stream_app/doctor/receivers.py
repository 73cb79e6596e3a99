"""Checks that the alert receivers accept connections.

It sends no test alert, because that could page someone.
"""

import asyncio
import ssl
from urllib.parse import urlsplit

from pydantic import SecretStr

from stream_app.alerts.receivers import http_receivers
from stream_app.config.settings import ENV_PREFIX, Settings
from stream_app.doctor.result import CheckResult, fault, ok, warning
from stream_app.errors import UserError

_CONNECT_SECONDS = 5


async def check_receivers(settings: Settings) -> list[CheckResult]:
    try:
        receivers = http_receivers(settings)
    except UserError as error:
        return [fault(error)]
    if not receivers:
        remedy = "set a webhook, Slack, Alertmanager or PagerDuty, as docs/settings.md describes"
        return [warning(f"alerts go only to {settings.topic('alerts')}", remedy)]
    urls = {
        "WEBHOOK_URL": settings.webhook_url,
        "SLACK_WEBHOOK_URL": settings.slack_webhook_url,
        "ALERTMANAGER_URL": settings.alertmanager_url,
        "PAGERDUTY_URL": settings.pagerduty_url if settings.pagerduty_routing_key else None,
    }
    probes = [_probe(ENV_PREFIX + name, url) for name, url in urls.items() if url]
    results = list(await asyncio.gather(*probes))
    if settings.webhook_url and not settings.webhook_secret:
        results.append(warning("webhooks go unsigned", "set SLATEBLEND_WEBHOOK_SECRET"))
    return results


async def _probe(variable: str, url: SecretStr) -> CheckResult:
    parts = urlsplit(url.get_secret_value())
    secure = parts.scheme == "https"
    try:
        async with asyncio.timeout(_CONNECT_SECONDS):
            port = parts.port or (443 if secure else 80)
            _, writer = await asyncio.open_connection(parts.hostname, port, ssl=secure or None)
    except ssl.SSLError:
        remedy = "check its certificate, or name its certificate authority in SSL_CERT_FILE"
        return fault(f"the TLS handshake with the host in {variable} fails", remedy)
    except (OSError, UnicodeError):
        return fault(f"the host in {variable} cannot be reached", "check the URL and the firewall")
    writer.close()
    return ok(f"the host in {variable} answers; `slateblend alerts test` sends it a sample")
