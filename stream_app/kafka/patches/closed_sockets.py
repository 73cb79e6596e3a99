"""Mends two ways in which aiokafka hangs on a socket that is closing.

For a few turns of the loop after a reset, aiokafka still takes a connection for open. uvloop
answers a write to it with RuntimeError, where aiokafka expects OSError (aio-libs/aiokafka#1038).
That ends the task that wrote, in silence. If it was the one that updates metadata, the client goes
on fetching but never finds its group's coordinator again.

And closing a TLS connection waits half a minute for a farewell that a broker may never send.
"""

from typing import Any

from aiokafka.conn import AIOKafkaConnection, CloseReason
from aiokafka.errors import KafkaConnectionError, KafkaError

_send, _close = AIOKafkaConnection.send, AIOKafkaConnection.close


def install() -> None:
    """For every client in this process."""
    AIOKafkaConnection.send, AIOKafkaConnection.close = _send_unless_closed, _close_at_once


def _close_at_once(connection: Any, reason: Any = None, exc: Any = None) -> Any:
    """Nothing is lost by it: closing has already failed every request that had no answer."""
    transport = connection._writer and connection._writer.transport
    closed = _close(connection, reason, exc)
    if transport and connection._ssl_context:
        transport.abort()
    return closed


def _send_unless_closed(connection: Any, request: Any, expect_response: bool = True) -> Any:
    try:
        return _send(connection, request, expect_response)
    except RuntimeError as error:
        if isinstance(error, KafkaError) or not connection._writer.is_closing():
            raise
        connection.close(reason=CloseReason.CONNECTION_BROKEN)
        raise KafkaConnectionError(f"{connection.host} has closed the connection") from error
