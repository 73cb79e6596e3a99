"""`slateblend schema`."""

import click

from stream_app.cli.options import KindName

NAMES = (
    "candidates",
    "impressions",
    "other-impressions",
    "engagements",
    "alerts",
    "dead-letters",
    "policy",
    "status",
)


@click.command()
@click.argument("name", type=KindName(NAMES), metavar="NAME")
def schema(name: str) -> None:
    """Print the JSON Schema of an event, a policy or the status.

    NAME is candidates, impressions, other-impressions (the minimum that the monitor needs in
    another ranker's impressions), engagements, alerts, dead-letters, policy or status.

    \b
    Example:
      slateblend schema candidates >candidates.schema.json
    """
    from stream_app.output.terminal import print_json
    from stream_app.reports.schemas import json_schema

    print_json(json_schema(name))
