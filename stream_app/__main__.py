"""`python -m stream_app` is the `slateblend` command."""

from stream_app.cli.main import main

main()
