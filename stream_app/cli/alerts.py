"""`slateblend alerts`."""

import click


@click.group()
def alerts() -> None:
    """Work with alerts and their receivers. `slateblend status` lists the alerts.

    \b
    Example:
      slateblend alerts test
    """


@alerts.command()
@click.option("--topic", is_flag=True, help="Also write the sample to the alerts topic.")
def test(topic: bool) -> int:
    """Send a sample alert, firing and then resolved, to each configured receiver.

    \b
    Example:
      SLATEBLEND_SLACK_WEBHOOK_URL=https://hooks.slack.com/services/... slateblend alerts test
    """
    import uvloop

    from stream_app.alerts.sample import try_receivers
    from stream_app.config.settings import load_settings
    from stream_app.errors import UserError
    from stream_app.kafka.startup import prepare_process

    settings = load_settings()
    prepare_process(settings)
    faults = uvloop.run(try_receivers(settings, with_topic=topic))
    if not faults:
        raise UserError(
            "no receiver is set: set SLATEBLEND_WEBHOOK_URL, SLATEBLEND_SLACK_WEBHOOK_URL, "
            "SLATEBLEND_ALERTMANAGER_URL or SLATEBLEND_PAGERDUTY_ROUTING_KEY"
        )
    for name, fault in faults.items():
        click.echo(f"{name}: {'delivered' if fault is None else f'failed: {fault}'}")
    return int(any(faults.values()))
