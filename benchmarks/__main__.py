"""`make bench`, or `make bench ARGS="function streams"`. Run nothing else beside it."""

import os
import platform
from collections.abc import Callable
from pathlib import Path

import click

from benchmarks import (
    coverage,
    dashboard,
    drift,
    evaluation,
    experiments,
    formats,
    function,
    kafka_streams,
    latency,
    memory,
    page_rules,
    personalization,
    personalized_cpu,
    release,
    serving,
    tables,
    throughput,
)
from benchmarks.rig import Rig


def _on_servers(run: Callable[[Rig, int], None]) -> Callable[[int], None]:
    def with_rig(rounds: int) -> None:
        with Rig() as rig:
            run(rig, rounds)

    return with_rig


def _once(*runs: Callable[[], None]) -> Callable[[int], None]:
    def in_turn(_rounds: int) -> None:
        for run in runs:
            run()

    return in_turn


PARTS = {
    "function": _once(function.run),
    "kafka-streams": _on_servers(kafka_streams.run),
    "latency": _on_servers(latency.run),
    "page-rules": _once(page_rules.run),
    "streams": _on_servers(throughput.run),
    "release": _on_servers(release.run),
    "formats": _on_servers(formats.run),
    "personalized-cpu": _on_servers(personalized_cpu.run),
    "personalization": _once(personalization.run),
    "serving": _on_servers(serving.run),
    "serving-memory": _on_servers(lambda rig, _: serving.run_memory(rig)),
    "memory": _on_servers(lambda rig, _: memory.run(rig)),
    "blend-table": _once(tables.run_library, tables.run_one_at_a_time),
    "tables": _once(tables.run_scaling),
    "evaluation": _once(evaluation.run),
    "coverage": _once(coverage.run),
    "experiments": _once(experiments.run),
    "dashboard": _once(dashboard.run),
    "drift": _once(print, drift.run),
}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice([*PARTS]))
@click.option("--rounds", default=11, show_default=True, help="Of each measurement on Kafka.")
def main(parts: tuple[str, ...], rounds: int) -> None:
    # The peers run in a scratch folder, and import this package.
    os.environ["PYTHONPATH"] = str(Path(__file__).parents[1])
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    for part in parts or PARTS:
        PARTS[part](rounds)


main()
