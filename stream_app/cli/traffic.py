"""`slateblend traffic`."""

import click

from stream_app.cli.options import budget_policy


@click.command()
@click.option("--budget", metavar="SHARES", help="Budget to set for '*', if it has no policy yet.")
def traffic(budget: str | None) -> None:
    """Send the demo's generated traffic to your own servers, until it is stopped.

    It sends 100 requests a second, and views and plays of their slates. Every ten minutes,
    podcasts run short for 15 seconds, which raises an alert. Run it in a separate namespace.

    \b
    Example:
      SLATEBLEND_NAMESPACE=trial slateblend traffic --budget music=70,podcast=20,video=10
    """
    import uvloop

    from stream_app.concurrency import until_signalled
    from stream_app.config.settings import load_settings
    from stream_app.demo.feed import feed
    from stream_app.kafka.startup import prepare_process

    policy = None if budget is None else budget_policy(budget)
    settings = load_settings()
    prepare_process(settings)
    uvloop.run(until_signalled(feed(settings, policy)))
