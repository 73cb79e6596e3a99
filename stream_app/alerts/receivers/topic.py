"""The alerts topic."""

import msgspec

from stream_app.alerts.receivers.receiver import NotDelivered
from stream_app.errors import UserError
from stream_app.events.alerts import Alert
from stream_app.kafka.publisher import Outgoing, Publisher


class TopicReceiver:
    name = "kafka"

    def __init__(self, publisher: Publisher, topic: str) -> None:
        self._publisher, self._topic = publisher, topic

    async def send(self, alert: Alert) -> None:
        # One key, and so one partition, keeps an alert's firing before its resolved.
        record = Outgoing(msgspec.json.encode(alert), alert.id.encode())
        try:
            refused = await self._publisher.deliver(self._topic, [record])
        except UserError as error:
            raise NotDelivered(str(error)) from None
        if refused:
            raise NotDelivered(f"it {refused[0]}", final=True)
