"""Posts requests over keep-alive connections, on a fixed schedule or as fast as they are served."""

import re
import select
import socket
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack

CONNECTIONS = 32

_HEAD = b"POST /api/v1/blend HTTP/1.1\r\nHost: bench\r\nContent-Length: %d\r\n\r\n"
_LENGTH = re.compile(rb"Content-Length: (\d+)")


def post(
    port: int, payloads: Iterator[bytes], seconds: float, per_second: float | None = None
) -> list[float]:
    """Return each request's milliseconds. Any status but 200 fails the benchmark.

    With `per_second` the load is open-loop: a request is timed from when it was due, even if it
    had to wait for a connection, so a stall delays no measurement. Without, every connection is
    kept busy. It uses `select`, because event loops round their timers to a millisecond.
    """
    with ExitStack() as stack:
        idle = deque(
            stack.enter_context(socket.create_connection(("127.0.0.1", port)))
            for _ in range(CONNECTIONS)
        )
        busy: dict[socket.socket, tuple[float, bytes]] = {}
        milliseconds: list[float] = []
        payload, sent, begins = next(payloads, None), 0, time.perf_counter()
        while True:
            now = time.perf_counter()
            due = begins + sent / per_second if per_second else now
            can_send = payload is not None and due < begins + seconds and bool(idle)
            if can_send and due <= now:
                connection = idle.popleft()
                connection.sendall(_HEAD % len(payload) + payload)
                busy[connection], sent, payload = (due, b""), sent + 1, next(payloads, None)
                timeout = 0.0
            elif can_send:
                timeout = due - now
            elif busy:
                timeout = 30.0
            else:
                return milliseconds
            ready = select.select(list(busy), [], [], timeout)[0]
            assert ready or can_send, "the server does not answer"
            for connection in ready:
                was_due, reply = busy.pop(connection)
                chunk = connection.recv(2**16)
                assert chunk, "the server has closed a connection"
                reply += chunk
                head, has_head, body = reply.partition(b"\r\n\r\n")
                if has_head and len(body) >= int(_LENGTH.search(head)[1]):
                    assert head.startswith(b"HTTP/1.1 200"), reply
                    milliseconds.append((time.perf_counter() - was_due) * 1000)
                    idle.append(connection)
                else:
                    busy[connection] = was_due, reply
