"""Moves records between files and topics."""

import sys
from collections.abc import Iterator
from contextlib import suppress

import msgspec

from stream_app.concurrency import in_batches
from stream_app.config.settings import TOPIC_KINDS, Settings
from stream_app.errors import UserError
from stream_app.events.dead_letters import InvalidRecord, Reason, dead_letter
from stream_app.events.formats.framing import Schemas
from stream_app.events.formats.translator import Translator
from stream_app.events.json_text import check_size, standard_json
from stream_app.files.records import FileRecord
from stream_app.kafka.cluster import ensure_topics, existing_topics
from stream_app.kafka.publisher import Publisher
from stream_app.kafka.reader import TopicReader
from stream_app.kafka.records import Outgoing, Record
from stream_app.kafka.schema_registry import SchemaRegistry, translate


async def send_records(
    settings: Settings, topic: str, records: Iterator[FileRecord]
) -> tuple[int, int]:
    """Send the records to a topic, and return how many were sent and how many were rejected."""
    await ensure_topics(settings, [topic])
    sent = rejected = 0
    async with Publisher(settings) as publisher:
        try:
            async for batch in in_batches(records, lambda record: len(record.payload)):
                confirmed = await send_batch(publisher, topic, batch)
                sent, rejected = sent + confirmed, rejected + len(batch) - confirmed
        except UserError as error:
            raise UserError(f"{error} ({sent:,} records were sent)" if sent else error) from None
    return sent, rejected


async def send_batch(publisher: Publisher, topic: str, batch: list[FileRecord]) -> int:
    """Send one batch, and return how many of its records the broker confirmed.

    The others are printed to standard error as dead letters.
    """
    fitting = []
    for record in batch:
        try:
            check_size(record.payload)
            fitting.append(record)
        except InvalidRecord as error:
            _report(error, record)
    rejected = await publisher.deliver(topic, [Outgoing(record.payload) for record in fitting])
    for index, why in rejected.items():
        _report(InvalidRecord(Reason.OUTPUT_REFUSED, f"the record {why}"), fitting[index])
    return len(fitting) - len(rejected)


def _report(error: InvalidRecord, record: FileRecord) -> None:
    print(dead_letter(error, record.payload, line=record.line).decode(), file=sys.stderr)


async def print_topic(
    settings: Settings, typed: str, from_beginning: bool, dump: bool, count: int | None
) -> None:
    """Print a topic's records as JSON Lines. `typed` is the topic as the user named it.

    With a schema registry, Avro and Protobuf are printed as JSON, under the producer's own names.
    """
    registry = SchemaRegistry(settings) if settings.schema_registry_url else None
    translator = Translator(None, Schemas())

    async def value_of(record: Record) -> bytes | None:
        with suppress(InvalidRecord):
            if registry:
                return await translate("candidates", record, translator, registry)
        return record.value

    topic = await _find_topic(settings, typed)
    async with TopicReader(
        settings, topic, "beginning" if from_beginning or dump else "end"
    ) as reader:
        if not dump:
            print(f"Watching {topic}; Ctrl-C stops.", file=sys.stderr)
        async for records in reader.up_to_the_end() if dump else reader.follow():
            shown = [await value_of(record) for record in records[:count]]
            sys.stdout.buffer.write(b"".join(_one_line(value) + b"\n" for value in shown))
            sys.stdout.buffer.flush()
            if count is not None and not (count := count - len(shown)):
                return


async def _find_topic(settings: Settings, typed: str) -> str:
    kind = typed.strip().lower().replace("_", "-").removesuffix("s") + "s"
    if kind in TOPIC_KINDS:
        await ensure_topics(settings, [settings.topic(kind)])
        return settings.topic(kind)
    if typed not in await existing_topics(settings):
        raise UserError(f"there is no topic {typed!r}: try {', '.join(TOPIC_KINDS)}")
    return typed


def _one_line(value: bytes | None) -> bytes:
    """Return a record as one line of JSON. A record that is not JSON becomes a JSON string."""
    if value is None:
        return b"null"
    try:
        return standard_json(value)
    except InvalidRecord:
        return msgspec.json.encode(value.decode(errors="backslashreplace"))
