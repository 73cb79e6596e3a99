"""The replies to requests that are not served."""

import msgspec
from aiohttp import web

from stream_app.events.dead_letters import Reason


class Problem(msgspec.Struct, frozen=True):
    """Why a request was not served. `reason` is a dead letter's, and null unless one was logged."""

    error: str
    reason: Reason | None = None


class HttpError(Exception):
    """Raised to answer a request with this status and a `Problem`."""

    def __init__(self, status: int, sentence: str, reason: Reason | None = None) -> None:
        super().__init__(sentence)
        self.status, self.reason = status, reason

    def response(self) -> web.Response:
        sentence = str(self).encode(errors="replace").decode()
        body = msgspec.json.encode(Problem(sentence, self.reason))
        response = web.Response(body=body, status=self.status, content_type="application/json")
        if self.status == 401:
            response.headers["WWW-Authenticate"] = "Bearer"
        elif self.status == 503:
            response.headers["Retry-After"] = "1"
        return response


def overloaded(what: str) -> HttpError:
    return HttpError(503, f"the server is overloaded: {what}")
