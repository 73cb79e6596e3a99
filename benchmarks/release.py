"""Today's workers beside those of each release, on the same backlog in alternating rounds."""

import tempfile
from collections import defaultdict
from pathlib import Path

from benchmarks import report
from benchmarks.rig import Rig
from benchmarks.throughput import blended_backlog, measure_blend, measure_monitor
from tests.releases.release import RELEASES, command_in
from tests.system import COMMAND


def run(rig: Rig, rounds: int) -> None:
    with tempfile.TemporaryDirectory() as folder, blended_backlog(rig) as backlog:
        commands = {"today": COMMAND}
        for release in RELEASES:
            assert release.unpack(Path(folder, release.commit)), f"the history lacks {release}"
            commands[release.commit] = command_in(Path(folder, release.commit))
        cpu: defaultdict[tuple[str, str], list[float]] = defaultdict(list)
        for number in range(rounds):
            for name, command in list(commands.items())[:: (-1) ** number]:
                cpu[name, "blend"].append(measure_blend(rig, backlog, command).cpu_microseconds)
                monitor, _, redis_cpu = measure_monitor(rig, backlog, command)
                cpu[name, "monitor"].append(monitor.cpu_microseconds)
                cpu[name, "redis"].append(redis_cpu)
    for release in RELEASES:
        report.heading(f"CPU per event, against the release {release}")
        for part, label in (
            ("blend", "Blend worker"),
            ("monitor", "Monitor with Redis"),
            ("redis", "Redis alone"),
        ):
            report.ratio(label, cpu["today", part], cpu[release.commit, part])
