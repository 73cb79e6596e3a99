"""JSON Schemas, generated from the types that the code reads and writes."""

from typing import Any

import msgspec

from stream_app.events.alerts import Alert
from stream_app.events.candidates import CandidatesEvent
from stream_app.events.dead_letters import DeadLetter
from stream_app.events.engagements import EngagementEvent
from stream_app.events.impressions import Impression
from stream_app.events.served import ServedEvent
from stream_app.policy.document import Policy
from stream_app.reports.status import Status

_EVENTS: dict[str, type] = {
    "candidates": CandidatesEvent,
    "impressions": Impression,
    "other-impressions": ServedEvent,
    "engagements": EngagementEvent,
    "alerts": Alert,
    "dead-letters": DeadLetter,
    "status": Status,
}


def json_schema(name: str) -> dict[str, Any]:
    """Return the JSON Schema of the document with this name, such as "policy" or "candidates"."""
    if name == "policy":
        schema = Policy.model_json_schema()
    else:
        definitions = msgspec.json.schema(_EVENTS[name])["$defs"]
        schema = {**definitions.pop(_EVENTS[name].__name__), "$defs": definitions}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}
