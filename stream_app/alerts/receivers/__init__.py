"""The destinations of notifications. To add one, write its file and list it here."""

from stream_app.alerts.receivers.alertmanager import Alertmanager
from stream_app.alerts.receivers.pagerduty import PagerDuty
from stream_app.alerts.receivers.receiver import Receiver
from stream_app.alerts.receivers.slack import Slack
from stream_app.alerts.receivers.webhook import Webhook
from stream_app.config.settings import Settings


def http_receivers(settings: Settings) -> list[Receiver]:
    """Return the HTTP receivers that are configured. Raises UserError for a bad setting."""
    receivers: list[Receiver] = []
    if url := settings.webhook_url:
        receivers.append(Webhook(url, settings.webhook_secret))
    if url := settings.slack_webhook_url:
        receivers.append(Slack(url))
    if url := settings.alertmanager_url:
        receivers.append(
            Alertmanager(url, settings.namespace, settings.alertmanager_resend_seconds)
        )
    if key := settings.pagerduty_routing_key:
        receivers.append(PagerDuty(settings.pagerduty_url, key, settings.namespace))
    return receivers
