"""Reads request bodies within limits on their size, their time and the memory of all together."""

import asyncio
import zlib

from aiohttp import web
from aiohttp.http import HttpProcessingError

from stream_app.events.dead_letters import InvalidRecord, Reason
from stream_app.limits import MAX_RECORD_BYTES
from stream_app.server.problems import HttpError, overloaded

_MAX_BUFFERED_BYTES = 64 * 2**20
# A body may always buffer this much, so that large uploads cannot shut out ordinary requests.
_ALLOWANCE_BYTES = 64 * 2**10
_MAX_GZIP_MEMBERS = 64
_GZIP_WINDOW = 16 + zlib.MAX_WBITS


class BodyTooLarge(InvalidRecord):
    def __init__(self) -> None:
        limit = f"{MAX_RECORD_BYTES >> 20} MiB ({MAX_RECORD_BYTES:,} bytes)"
        super().__init__(Reason.LIMIT_EXCEEDED, f"the record's size is over the limit of {limit}")


class BodyReader:
    """Reads the bodies of one process's requests."""

    def __init__(self, read_seconds: float) -> None:
        self._seconds = read_seconds
        self._buffered = 0

    async def read(self, request: web.BaseRequest) -> bytes:
        """Return the body, unzipped. Raises InvalidRecord or HttpError."""
        encoding = request.headers.get("Content-Encoding", "identity").lower()
        if encoding not in ("identity", "", "gzip", "x-gzip"):
            raise HttpError(415, "the Content-Encoding must be gzip, or absent")
        try:
            if request.content.is_eof():
                body = request.content.read_nowait()
            else:
                body = await self._read_as_it_arrives(request)
        except TimeoutError:
            raise HttpError(408, f"the body did not arrive within {self._seconds:g} s") from None
        except (web.RequestPayloadError, HttpProcessingError, OSError):
            raise HttpError(400, "the body could not be read") from None
        return _unzip(body) if encoding.endswith("gzip") else body

    async def _read_as_it_arrives(self, request: web.BaseRequest) -> bytes:
        if (request.content_length or 0) > MAX_RECORD_BYTES:
            raise BodyTooLarge
        if request.headers.get("Expect", "").lower() == "100-continue" and request.transport:
            request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        body = bytearray()
        try:
            async with asyncio.timeout(self._seconds):
                while chunk := await request.content.readany():
                    body += chunk
                    self._buffered += len(chunk)
                    if len(body) > MAX_RECORD_BYTES:
                        raise BodyTooLarge
                    if self._buffered > _MAX_BUFFERED_BYTES and len(body) > _ALLOWANCE_BYTES:
                        raise overloaded("too many large bodies are arriving at once")
            return bytes(body)
        finally:
            self._buffered -= len(body)
            # An error's traceback keeps this frame until the next garbage collection.
            body.clear()


def _unzip(zipped: bytes) -> bytes:
    """Return a gzip body's content, without ever unzipping more than the limit of a record."""
    body = b""
    for _ in range(_MAX_GZIP_MEMBERS):
        member = zlib.decompressobj(_GZIP_WINDOW)
        try:
            body += member.decompress(zipped, MAX_RECORD_BYTES + 1 - len(body))
        except zlib.error:
            break
        if len(body) > MAX_RECORD_BYTES:
            del body
            raise BodyTooLarge
        if not member.eof:
            break
        if not (zipped := member.unused_data):
            return body
    raise InvalidRecord(Reason.INVALID_JSON, "the record is not JSON: its gzip data is damaged")
