"""The demo, which runs the whole system on embedded servers with generated traffic."""
