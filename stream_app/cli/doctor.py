"""`slateblend doctor`."""

import click

_STYLES = {"ok": "green", "warning": "yellow", "fault": "bold red"}


@click.command()
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def doctor(as_json: bool) -> int:
    """Check the settings, Kafka, the topics, Redis, policies, silences, receivers and the spool.

    It says how to fix each problem, and exits with 1 if any of them is a fault. It creates no
    topic, changes no budget and sends no alert.

    \b
    Example:
      SLATEBLEND_KAFKA_BROKERS=kafka:9092 slateblend doctor
    """
    import msgspec
    import uvloop
    from rich.text import Text

    from stream_app.doctor.checkup import check_everything
    from stream_app.output.terminal import console, print_json, printable
    from stream_app.plurals import counted

    results = uvloop.run(check_everything())
    levels = [result.level for each in results.values() for result in each]
    if as_json:
        print_json(msgspec.to_builtins(results))
    else:
        screen = console()
        for subject, each in results.items():
            for result in each:
                level = f"{result.level:8}", _STYLES[result.level]
                line = Text.assemble(level, f"{subject:10}", printable(result.text))
                screen.print(line, soft_wrap=True)
        faults, warnings = (counted(levels.count(level), level) for level in ("fault", "warning"))
        screen.print(f"\n{faults}, {warnings}.")
    return int("fault" in levels)
