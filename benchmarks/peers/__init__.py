"""Other ways to run the same job, each a program: `python -m benchmarks.peers.NAME`."""
