"""`slateblend schema`."""

import click

from stream_app.cli.options import KindName

NAMES = ("candidates", "impressions", "dead-letters", "policy")


@click.command()
@click.argument("name", type=KindName(NAMES))
def schema(name: str) -> None:
    """Print the JSON Schema of an event or of a policy.

    \b
    Example:
      slateblend schema candidates >candidates.schema.json
    """
    from stream_app.cli.terminal import print_json
    from stream_app.schemas import json_schema

    print_json(json_schema(name))
