"""Writes notifications to the Kafka alerts topic."""

import msgspec

from stream_app.alerts.receivers.receiver import Audience, NotDelivered
from stream_app.errors import UserError
from stream_app.events.alerts import Alert
from stream_app.kafka.publisher import Publisher
from stream_app.kafka.records import Outgoing


class TopicReceiver:
    name = "kafka"
    hears: Audience = "everything"

    def __init__(self, publisher: Publisher, topic: str) -> None:
        self._publisher, self._topic = publisher, topic

    async def send(self, alert: Alert) -> None:
        # Keying by alert id puts both notifications in one partition, so "firing" comes first.
        record = Outgoing(msgspec.json.encode(alert), alert.id.encode())
        try:
            rejected = await self._publisher.deliver(self._topic, [record])
        except UserError as error:
            raise NotDelivered(str(error)) from None
        if rejected:
            raise NotDelivered(f"it {rejected[0]}", final=True)
