"""Fixes two ways in which aiokafka hangs on a socket that is closing.

For a few event loop iterations after a reset, aiokafka treats a connection as open. uvloop
answers a write to it with RuntimeError, where aiokafka expects OSError (aio-libs/aiokafka#1038).
That silently ends the task that wrote. If it was the one that updates metadata, the client goes
on fetching but never finds its group's coordinator again.

Second, closing a TLS connection waits half a minute for a close_notify that may never come.
"""

from typing import Any

from aiokafka.conn import AIOKafkaConnection, CloseReason
from aiokafka.errors import KafkaConnectionError, KafkaError

_send, _close = AIOKafkaConnection.send, AIOKafkaConnection.close


def install() -> None:
    """Patch the connections of every aiokafka client in this process."""
    AIOKafkaConnection.send, AIOKafkaConnection.close = _send_unless_closed, _close_at_once


def _close_at_once(connection: Any, reason: Any = None, exc: Any = None) -> Any:
    """Close the connection, and abort its TLS transport instead of waiting for the broker.

    Nothing is lost, because closing has already failed every unanswered request.
    """
    transport = connection._writer and connection._writer.transport
    closed = _close(connection, reason, exc)
    if transport and connection._ssl_context:
        transport.abort()
    return closed


def _send_unless_closed(connection: Any, request: Any, expect_response: bool = True) -> Any:
    """Send a request, and raise KafkaConnectionError if the socket is closing."""
    try:
        return _send(connection, request, expect_response)
    except RuntimeError as error:
        if isinstance(error, KafkaError) or not connection._writer.is_closing():
            raise
        connection.close(reason=CloseReason.CONNECTION_BROKEN)
        raise KafkaConnectionError(f"{connection.host} has closed the connection") from error
