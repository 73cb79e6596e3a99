"""Copies the records of a fetch or a produce request less often on their way through a connection.

aiokafka grows one buffer for a response, and encodes each level of a request from the one below.
"""

import struct
from collections import deque
from typing import Any

from aiokafka import conn
from aiokafka.protocol import produce
from aiokafka.protocol.types import String

_SIZE, _PARTITION_AND_SIZE = struct.Struct(">i"), struct.Struct(">ii")
_ACKS_TIMEOUT_AND_TOPICS = struct.Struct(">hii")
_string = String("utf-8").encode


def install() -> None:
    """Patch the connections of every aiokafka client in this process."""
    conn.AIOKafkaProtocol = _FrameProtocol
    for request in vars(produce).values():
        if getattr(request, "SCHEMA", None) is produce.ProduceRequest_v3.SCHEMA:
            request.encode = encode_produce


def encode_produce(request: Any) -> bytes:
    """Return the body of a produce request in the layout of version 3."""
    counts = _ACKS_TIMEOUT_AND_TOPICS.pack(
        request.required_acks, request.timeout, len(request.topics)
    )
    parts = [_string(request.transactional_id), counts]
    for topic, batches in request.topics:
        parts += _string(topic), _SIZE.pack(len(batches))
        for partition, batch in batches:
            parts += _PARTITION_AND_SIZE.pack(partition, len(batch)), batch
    return b"".join(parts)


class _FrameProtocol(conn.AIOKafkaProtocol):  # type: ignore[misc]
    """Joins each response's chunks once, and passes only its size through the stream's buffer.

    The connection reads a size and then that many bytes, which it gets from here. Errors, the end
    of the stream and a negative size still reach it through the stream.
    """

    def __init__(self, closed: Any, reader: Any, **options: Any) -> None:
        super().__init__(closed, reader, **options)
        self._header, self._missing = b"", 0
        self._chunks: list[memoryview] = []
        self._frames: deque[bytes] = deque()
        frames, read, has_size = self._frames, reader.readexactly, False

        async def read_size_or_frame(count: int) -> bytes:
            nonlocal has_size
            is_frame, has_size = has_size and bool(frames), not has_size
            return frames.popleft() if is_frame and count >= 0 else bytes(await read(count))

        reader.readexactly = read_size_or_frame

    def eof_received(self) -> Any:
        # The reader's error then says how much of a torn response came, and how much was expected.
        super().data_received(b"".join([self._header, *self._chunks]))
        self._header, self._chunks = b"", []
        return super().eof_received()

    def data_received(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            if (lacking := _SIZE.size - len(self._header)) > 0:
                self._header, rest = self._header + rest[:lacking], rest[lacking:]
                if len(self._header) < _SIZE.size:
                    return
                self._missing = max(_SIZE.unpack(self._header)[0], 0)
            chunk, rest = rest[: self._missing], rest[self._missing :]
            self._chunks.append(chunk)
            self._missing -= len(chunk)
            if not self._missing:
                self._frames.append(b"".join(self._chunks))
                super().data_received(self._header)
                self._header, self._chunks = b"", []
