"""`slateblend traffic`."""

import click

from stream_app.cli.options import budget_policy


@click.command()
@click.option("--budget", metavar="SHARES", help="Budget to set for '*', if it has no policy yet.")
@click.option(
    "--personalize",
    metavar="X",
    help="With --budget, from 0 to 1: how far a request's shares follow its scores.",
)
def traffic(budget: str | None, personalize: str | None) -> None:
    """Send the demo's generated traffic to your own servers, until it is stopped.

    It sends 100 requests a second from users who differ in taste, and views and plays of their
    slates. Every ten minutes, podcasts run short for 25 seconds, which raises an alert. Run it in a
    separate namespace.

    \b
    Example:
      SLATEBLEND_NAMESPACE=trial slateblend traffic --budget music=70,podcast=20,video=10
    """
    if personalize is not None and budget is None:
        raise click.UsageError("--personalize goes with --budget; or use `budget set`")

    import uvloop

    from stream_app.concurrency import until_signalled
    from stream_app.config.settings import load_settings
    from stream_app.demo.feed import feed
    from stream_app.kafka.startup import prepare_process
    from stream_app.policy.document import policy_from

    policy = None
    if budget is not None:
        policy = policy_from({"budget": budget_policy(budget).budget, "personalize": personalize})
    settings = load_settings()
    prepare_process(settings)
    uvloop.run(until_signalled(feed(settings, policy)))
