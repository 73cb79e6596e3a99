"""Authentication, JSON error responses and security headers for every HTTP request."""

import hashlib
import hmac
from collections.abc import Awaitable, Callable

import msgspec
import redis
import structlog
from aiohttp import web

from stream_app.config.settings import Settings
from stream_app.errors import UserError
from stream_app.limits import MAX_POLICY_BYTES
from stream_app.store.client.connection import explain
from stream_app.web.host_names import is_expected

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

MAX_BODY_BYTES = 2 * MAX_POLICY_BYTES

_HEADERS = {
    # Trusted Types make the browser refuse any string that a script would insert as HTML.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
    "Server": "slateblend",
}
_SENTENCES = {
    404: "there is nothing here; /api/v1/openapi.json lists the routes",
    405: "this route does not take that method",
    413: f"the body is over the limit of {MAX_BODY_BYTES >> 10} KiB",
}

log = structlog.get_logger()


class Problem(msgspec.Struct, frozen=True):
    """An error response, which says why the request failed."""

    error: str


class HttpError(Exception):
    """An error that the middleware turns into a JSON response with this status."""

    def __init__(self, status: int, sentence: str) -> None:
        super().__init__(sentence)
        self.status = status


def json_answer(document: object, status: int = 200) -> web.Response:
    body = document if isinstance(document, bytes) else msgspec.json.encode(document)
    return web.Response(body=body, status=status, content_type="application/json")


class Guard:
    """Wraps handlers with authentication, and turns their errors into JSON responses."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.has_token = settings.api_token is not None

    def knows(self, request: web.Request) -> bool:
        """Return whether the request has the right bearer token.

        It compares digests in constant time, so timing reveals neither the token nor its length.
        """
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        if self._settings.api_token is None or scheme.lower() != "bearer":
            return False
        own = self._settings.api_token.get_secret_value()
        return hmac.compare_digest(_digest(given.strip()), _digest(own))

    def scraping(self, handler: Handler) -> Handler:
        """Wrap a handler so that it needs the token only if reads require authentication."""
        return self.changing(handler) if self._settings.api_token_for_reads else handler

    def reading(self, handler: Handler) -> Handler:
        """Wrap a read handler as `scraping` does, and also block DNS rebinding."""

        async def guarded(request: web.Request) -> web.StreamResponse:
            if not is_expected(request.host, self._settings) and not self.knows(request):
                raise HttpError(403, "this address's host name is not in SLATEBLEND_HTTP_NAMES")
            return await handler(request)

        return self.scraping(guarded)

    def changing(self, handler: Handler) -> Handler:
        """Wrap a handler so that it always needs the token. If none is set, it answers 403."""

        async def guarded(request: web.Request) -> web.StreamResponse:
            if not self.has_token:
                raise HttpError(403, "this worker is read-only: it has no SLATEBLEND_API_TOKEN")
            if not self.knows(request):
                raise HttpError(401, "this needs the API token, as `Authorization: Bearer TOKEN`")
            return await handler(request)

        return guarded

    @web.middleware
    async def middleware(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            response = await handler(request)
        except Exception as error:
            status, sentence = self._explain(error)
            response = json_answer(Problem(sentence), status)
            if status == 401:
                response.headers["WWW-Authenticate"] = "Bearer"
            if isinstance(error, web.HTTPMethodNotAllowed):
                response.headers["Allow"] = error.headers["Allow"]
        response.headers.update(_HEADERS)
        return response

    def _explain(self, error: Exception) -> tuple[int, str]:
        """Return the HTTP status and the message for an error."""
        if isinstance(error, HttpError):
            return error.status, str(error)
        if isinstance(error, web.HTTPException):
            return error.status, _SENTENCES.get(error.status, error.reason)
        if isinstance(error, redis.RedisError):
            return 503, explain(error, self._settings)
        if isinstance(error, UserError):
            return 400, str(error).encode(errors="replace").decode()
        if isinstance(error, web.RequestPayloadError | ConnectionError):
            return 400, "the body could not be read"
        log.error("An HTTP request failed because of a defect in slateblend.", exc_info=error)
        return 500, "a defect in slateblend; the worker's log has the details"


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="backslashreplace")).digest()
