"""Lets aiokafka outlive a write to a socket that uvloop has just closed.

For a few turns of the loop after a reset, aiokafka still takes a connection for open. uvloop
answers a write to it with RuntimeError, where aiokafka expects OSError (aio-libs/aiokafka#1038).
That ends the task that wrote, in silence. If it was the one that updates metadata, the client goes
on fetching but never finds its group's coordinator again.
"""

from typing import Any

from aiokafka.conn import AIOKafkaConnection, CloseReason
from aiokafka.errors import KafkaConnectionError, KafkaError

_send = AIOKafkaConnection.send


def install() -> None:
    """For every client in this process."""
    AIOKafkaConnection.send = _send_unless_closed


def _send_unless_closed(connection: Any, request: Any, expect_response: bool = True) -> Any:
    try:
        return _send(connection, request, expect_response)
    except RuntimeError as error:
        if isinstance(error, KafkaError) or not connection._writer.is_closing():
            raise
        connection.close(reason=CloseReason.CONNECTION_BROKEN)
        raise KafkaConnectionError(f"{connection.host} has closed the connection") from error
