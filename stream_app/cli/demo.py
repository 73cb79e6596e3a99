"""`slateblend demo`."""

import click

from stream_app.cli.options import budget_policy


@click.command()
@click.option(
    "--input", "file", metavar="FILE", help="Blend these candidates instead of generated ones."
)
@click.option(
    "--budget",
    metavar="SHARES",
    help="Target share of each content type.  [default: music=70,podcast=20,video=10]",
)
@click.option(
    "--seconds",
    type=click.FloatRange(min=0, min_open=True),
    metavar="N",
    help="Stop after N seconds.",
)
def demo(file: str | None, budget: str | None, seconds: float | None) -> int:
    """Run the whole system on embedded servers, and watch the shares.

    Without --input it plays a scenario in under a minute: podcasts are on budget, their supply
    drops, an alert fires, supply returns, and the alert resolves. It prints the dashboard's link.

    It ends after --seconds, at the end of FILE, or at Ctrl-C, and prints a summary.
    It needs the `embedded` extra.

    \b
    Examples:
      slateblend demo
      slateblend demo --input requests.jsonl.gz --budget music=60,podcast=40
    """
    if seconds is not None and not seconds < 1e9:
        raise click.UsageError("--seconds must be a number of seconds")
    if file is not None and budget is None:
        raise click.UsageError("With --input, give the shares of its content types with --budget")
    policy = budget_policy("music=70,podcast=20,video=10" if budget is None else budget)

    from stream_app.demo.run import run_demo

    return run_demo(policy, file, seconds)
