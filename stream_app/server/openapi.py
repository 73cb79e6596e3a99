"""The server's OpenAPI document, generated from the types that it reads and writes."""

from functools import cache
from importlib.metadata import version
from typing import Any

import msgspec

from stream_app.events.candidates import CandidatesEvent
from stream_app.events.engagements import EngagementEvent
from stream_app.events.impressions import Impression
from stream_app.limits import MAX_RECORD_BYTES
from stream_app.server.problems import Problem

BLEND_PATH, ENGAGEMENTS_PATH = "/api/v1/blend", "/api/v1/engagements"

_FAILURES = {
    "400": "The record is invalid.",
    "401": "The serve token is missing or wrong.",
    "403": "The request comes from a web page, and the server has no token.",
    "408": "The request arrived too slowly.",
    "413": f"The body is over {MAX_RECORD_BYTES >> 20} MiB, zipped or unzipped.",
    "415": "The Content-Encoding is not gzip.",
    "503": "The server is overloaded, or is set to refuse what it cannot log. See Retry-After.",
}
_TRACEPARENT = {
    "name": "traceparent",
    "in": "header",
    "description": "A W3C trace context, which is copied to the Kafka record's headers.",
    "schema": {"type": "string"},
}


class Accepted(msgspec.Struct, frozen=True):
    """How many engagements were accepted."""

    accepted: int


@cache
def serving_openapi() -> dict[str, Any]:
    shapes = CandidatesEvent, Impression, EngagementEvent | list[EngagementEvent], Accepted, Problem
    (candidates, impression, engagements, accepted, problem), schemas = (
        msgspec.json.schema_components(shapes, ref_template="#/components/schemas/{name}")
    )

    def post(name: str, summary: str, body: object, status: str, reply: object) -> object:
        failures = {code: {"description": why, **_json(problem)} for code, why in _FAILURES.items()}
        operation = {
            "operationId": name,
            "summary": summary,
            "security": [{"token": []}, {}],
            "parameters": [_TRACEPARENT],
            "requestBody": {"required": True, **_json(body)},
            "responses": {status: {"description": summary, **_json(reply)}, **failures},
        }
        return {"post": operation}

    return {
        "openapi": "3.1.0",
        "info": {"title": "slateblend serve", "version": version("slateblend")},
        "paths": {
            BLEND_PATH: post("blend", "Blend and log a slate.", candidates, "200", impression),
            ENGAGEMENTS_PATH: post("engage", "Log engagements.", engagements, "202", accepted),
        },
        "components": {
            "schemas": schemas,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _json(schema: object) -> dict[str, Any]:
    return {"content": {"application/json": {"schema": schema}}}
