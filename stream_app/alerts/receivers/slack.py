"""Sends notifications to a Slack incoming webhook."""

from html import escape

from pydantic import SecretStr

from stream_app.alerts.receivers.receiver import post_json, shortened
from stream_app.events.alerts import Alert

# Even after escaping, this many fit in the 40,000 characters at which Slack truncates a message.
_MAX_CHARACTERS = 3000


class Slack:
    name = "slack"

    def __init__(self, url: SecretStr) -> None:
        self._url = url

    async def send(self, alert: Alert) -> None:
        mark = "🔴 Firing" if alert.status == "firing" else "🟢 Resolved"
        kind = alert.kind.replace("_", " ") + (f", {alert.cause}" if alert.cause else "")
        text = shortened(f"{mark} ({kind}): {alert.summary}", _MAX_CHARACTERS)
        # Summaries contain names that producers chose, which must not become mentions, links,
        # formatting or previews.
        plain = {"mrkdwn": False, "parse": "none", "unfurl_links": False, "unfurl_media": False}
        await post_json(self._url, {"text": escape(text, quote=False), **plain})
