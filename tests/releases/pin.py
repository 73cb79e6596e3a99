"""`make pin RELEASE=COMMIT` runs that commit's own code, and writes its fixtures beside this."""

import subprocess
import sys
import tempfile
from pathlib import Path

from stream_app.demo.servers import free_port, local_redis
from tests.releases import slates, stored
from tests.releases.release import FOLDER, Release, command_in
from tests.servers.inbox import Inbox
from tests.servers.kafka import KafkaBroker
from tests.system import System


def pin(release, scratch):
    if not release.unpack(scratch / "source"):
        sys.exit(f"{release.commit!r} is not a commit of this repository")
    surface = [sys.executable, FOLDER / "surface.py", scratch / "source"]
    release.write("surface.txt", subprocess.check_output(surface))
    command, port = command_in(scratch / "source"), free_port()
    slates.pin(release, command)
    with (
        KafkaBroker(scratch) as kafka,
        local_redis(scratch, port),
        Inbox() as inbox,
        System(scratch, kafka, port) as system,
    ):
        stored.pin(release, command, system, inbox)
        system.workers.clear()


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("Name the released commit, as in: make pin RELEASE=d427afe")
    with tempfile.TemporaryDirectory() as folder:
        pin(Release(sys.argv[1]), Path(folder))
