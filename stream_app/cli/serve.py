"""`slateblend serve`."""

import click


@click.command()
@click.option(
    "--processes",
    type=click.IntRange(1, 256),
    default=1,
    show_default=True,
    help="How many processes answer requests. Each can use one core.",
)
def serve(processes: int) -> None:
    """Blend over HTTP, and log every slate to Kafka.

    POST a candidates record to /api/v1/blend, and engagements to /api/v1/engagements. No reply
    waits for Kafka or Redis: records stay in SLATEBLEND_SPOOL_DIR until Kafka has confirmed them.

    It listens on SLATEBLEND_HTTP_HOST and SLATEBLEND_HTTP_PORT, and finishes the requests under way
    on SIGTERM or Ctrl-C. Run `slateblend worker --role monitor` beside it for status and alerts.

    \b
    Example:
      export SLATEBLEND_SPOOL_DIR=/var/lib/slateblend SLATEBLEND_HTTP_PORT=6067
      slateblend serve --processes 4
    """
    import os
    import signal
    import sys

    # Until the server installs its own signal handlers, it has no work to finish and can just exit.
    for signal_number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(signal_number, lambda *_: sys.exit(0))

    from stream_app.config.settings import load_settings
    from stream_app.kafka.startup import prepare_process
    from stream_app.server.supervisor import run_server

    settings = load_settings()
    prepare_process(settings)
    exit_status = run_server(settings, processes)
    sys.stderr.flush()
    # A normal exit would wait for threads that may be stuck on an unavailable server.
    os._exit(exit_status)
