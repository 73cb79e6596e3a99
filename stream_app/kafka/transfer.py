"""Moves records between files and topics."""

import sys
from collections.abc import Iterator

import msgspec

from stream_app.concurrency import in_batches
from stream_app.config.settings import TOPIC_KINDS, Settings
from stream_app.errors import UserError
from stream_app.events.dead_letters import InvalidRecord, Reason, dead_letter
from stream_app.events.json_text import check_size, standard_json
from stream_app.files.records import FileRecord
from stream_app.kafka.cluster import ensure_topics, existing_topics
from stream_app.kafka.publisher import Outgoing, Publisher
from stream_app.kafka.reader import TopicReader


async def send_records(
    settings: Settings, topic: str, records: Iterator[FileRecord]
) -> tuple[int, int]:
    """Returns how many were sent, and how many refused."""
    await ensure_topics(settings, [topic])
    sent = refused = 0
    async with Publisher(settings) as publisher:
        try:
            async for batch in in_batches(records, lambda record: len(record.payload)):
                confirmed = await send_batch(publisher, topic, batch)
                sent, refused = sent + confirmed, refused + len(batch) - confirmed
        except UserError as error:
            raise UserError(f"{error} ({sent:,} records were sent)" if sent else error) from None
    return sent, refused


async def send_batch(publisher: Publisher, topic: str, batch: list[FileRecord]) -> int:
    """Returns how many were confirmed. The others go to standard error as dead letters."""
    fitting = []
    for record in batch:
        try:
            check_size(record.payload)
            fitting.append(record)
        except InvalidRecord as error:
            _report(error, record)
    refused = await publisher.deliver(topic, [Outgoing(record.payload) for record in fitting])
    for index, why in refused.items():
        _report(InvalidRecord(Reason.OUTPUT_REFUSED, f"the record {why}"), fitting[index])
    return len(fitting) - len(refused)


def _report(error: InvalidRecord, record: FileRecord) -> None:
    print(dead_letter(error, record.payload, line=record.line).decode(), file=sys.stderr)


async def print_topic(
    settings: Settings, typed: str, from_beginning: bool, dump: bool, count: int | None
) -> None:
    topic = await _find_topic(settings, typed)
    async with TopicReader(
        settings, topic, "beginning" if from_beginning or dump else "end"
    ) as reader:
        if not dump:
            print(f"Watching {topic}; Ctrl-C stops.", file=sys.stderr)
        async for records in reader.up_to_the_end() if dump else reader.follow():
            shown = records[:count]
            sys.stdout.buffer.write(b"".join(_one_line(record.value) + b"\n" for record in shown))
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
    """A record that is not JSON is shown as a JSON string, so that the output stays JSON Lines."""
    if value is None:
        return b"null"
    try:
        return standard_json(value)
    except InvalidRecord:
        return msgspec.json.encode(value.decode(errors="backslashreplace"))
