"""`slateblend send` and `slateblend tail`."""

import click

from stream_app.cli.options import KindName, file_options
from stream_app.files.options import Kind, ReadOptions


@click.command()
@click.argument("file")
@click.option(
    "--topic",
    type=KindName(("candidates", "impressions", "engagements")),
    default="candidates",
    show_default=True,
    help="The topic to write to.",
)
@file_options
def send(file: str, topic: Kind, reading: ReadOptions) -> int:
    """Send a file's records to a Kafka topic.

    FILE is JSON, CSV, TSV or Parquet, a folder of such parts, or - for standard input. JSON records
    are sent unchanged, a table's rows as one record for each request, and the worker validates
    them. One that cannot be sent goes to standard error as a dead letter, and the exit status is 1.

    \b
    Examples:
      slateblend send requests.jsonl
      slateblend send clicks.csv --topic engagements --column item_id=sku
    """
    import uvloop

    from stream_app.config.settings import load_settings
    from stream_app.files.inputs import open_records
    from stream_app.kafka.startup import prepare_process
    from stream_app.kafka.transfer import send_records
    from stream_app.output.terminal import records_with_progress
    from stream_app.plurals import counted

    settings = load_settings()
    prepare_process(settings)
    name = settings.topic(topic)
    with open_records(file, topic, reading) as source:
        sent, rejected = uvloop.run(send_records(settings, name, records_with_progress(source)))
    rejected += source.rejected
    click.echo(
        f"Sent {counted(sent, 'record')} to {name}{f'; rejected {rejected:,}' * bool(rejected)}."
    )
    return int(rejected > 0)


@click.command()
@click.argument("topic")
@click.option("--from-beginning", is_flag=True, help="Start at the oldest record, not at the end.")
@click.option(
    "--dump", is_flag=True, help="Print from the oldest record to the current end, and stop."
)
@click.option("-n", "--count", type=click.IntRange(min=1), help="Stop after this many records.")
def tail(topic: str, from_beginning: bool, dump: bool, count: int | None) -> None:
    """Print a topic's records as they arrive, one per line.

    TOPIC is candidates, impressions, engagements, alerts, dead-letters, or a topic's full name.
    No consumer group's offsets move.

    \b
    Examples:
      slateblend tail impressions
      slateblend tail dead-letters --from-beginning -n 5
      slateblend tail impressions --dump | gzip >impressions.jsonl.gz
    """
    import contextlib

    import uvloop

    from stream_app.config.settings import load_settings
    from stream_app.kafka.startup import prepare_process
    from stream_app.kafka.transfer import print_topic

    settings = load_settings()
    prepare_process(settings)
    # Ctrl-C is the normal way to stop following a topic, but it leaves a dump incomplete.
    with contextlib.suppress(*[KeyboardInterrupt] * (not dump)):
        uvloop.run(print_topic(settings, topic, from_beginning, dump, count))
