"""Checks who may post to `slateblend serve`, and the spool that it shares with the client."""

import fcntl
import os
import re
import shutil
import time
from collections.abc import Iterator
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path

from stream_app.config.settings import Settings
from stream_app.doctor.environment import SHORT_TOKEN
from stream_app.doctor.result import CheckResult, fault, ok, warning
from stream_app.spool.folder import SEGMENT_BYTES
from stream_app.spool.segment import SUFFIX

_SEGMENT_NAME = re.compile(r"\d+-\w+\.[\w-]+\.v\d+")
# A spool stops short of its limit, since it takes only whole records.
_NEARLY_FULL, _FULL = 0.8, 0.99
_JUST_CREATED_SECONDS = 2
_CHOOSE_A_FOLDER = "set SLATEBLEND_SPOOL_DIR to a folder that this user can read and write"


def check_serving(settings: Settings) -> list[CheckResult]:
    """Check the settings for serving, or return [] if none is set. This writes nothing."""
    if not any(name.startswith(("serve_", "spool_")) for name in settings.model_fields_set):
        return []
    return [_check_access(settings), *_check_spool(settings)]


def _check_access(settings: Settings) -> CheckResult:
    host = settings.http_host
    if settings.serve_token:
        if len(settings.serve_token.get_secret_value()) < SHORT_TOKEN:
            remedy = "generate one with `openssl rand -hex 32`"
            return warning("SLATEBLEND_SERVE_TOKEN is short enough to guess", remedy)
        return ok("posting to `slateblend serve` needs the serve token")
    if _is_loopback(host):
        return ok(f"`slateblend serve` needs no token, and listens only on {host}")
    if settings.serve_open:
        return warning(
            f"whoever reaches {host} port {settings.http_port} can log slates and engagements",
            "keep it on a private network, or set SLATEBLEND_SERVE_TOKEN",
        )
    # Not a fault, since these settings may be meant for the Python client.
    return warning(
        f"`slateblend serve` does not start without a token unless {host} is loopback",
        "set SLATEBLEND_SERVE_TOKEN, or SLATEBLEND_SERVE_OPEN=true on a private network",
    )


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _check_spool(settings: Settings) -> list[CheckResult]:
    if settings.spool_dir is None:
        what = "SLATEBLEND_SPOOL_DIR is not set, so the spool was not checked"
        return [warning(what, "set it to a folder that outlives the process or its container")]
    try:
        folder = settings.spool_dir.expanduser().absolute() / f"{settings.namespace}.spool"
        return [*_check_folder(folder, settings.spool_max_bytes)]
    except (OSError, RuntimeError) as error:
        why = getattr(error, "strerror", error)
        return [fault(f"cannot check the spool in {settings.spool_dir} ({why})", _CHOOSE_A_FOLDER)]


def _check_folder(folder: Path, max_bytes: int) -> Iterator[CheckResult]:
    """Check a namespace's spool folder, or the place where it would be created. Raises OSError."""
    existing = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        yield fault(f"the spool cannot be written in {existing}", _CHOOSE_A_FOLDER)
        return
    segments = _segments_in(folder) if existing == folder else {}
    used = sum(status.st_size for status in segments.values())
    problems = [*_check_room(existing, used, max_bytes), *_check_senders(folder, segments)]
    if existing not in (folder, folder.parent):
        what = f"{folder.parent} is missing, and would be created"
        problems.append(warning(what, "check the path, and that its volume is mounted"))
    yield from problems or [ok(f"{folder} can be written, and {used:,} bytes wait in it")]


def _segments_in(folder: Path) -> dict[Path, os.stat_result]:
    segments = {}
    for path in folder.iterdir():
        if _SEGMENT_NAME.fullmatch(path.name):
            with suppress(FileNotFoundError):
                segments[path] = path.stat()
    return segments


def _check_room(place: Path, used: int, max_bytes: int) -> Iterator[CheckResult]:
    if used >= _NEARLY_FULL * max_bytes:
        what = f"the spool is {used / max_bytes:.0%} full"
        remedy = "let a server or client send it to Kafka, or raise SLATEBLEND_SPOOL_MAX_BYTES"
        yield fault(what, remedy) if used >= _FULL * max_bytes else warning(what, remedy)
    if (free := shutil.disk_usage(place).free) < max_bytes - used:
        what = f"the disk of {place} has {free:,} bytes free, so it fills before the spool does"
        if free < SEGMENT_BYTES:
            yield fault(what, "free some space")
        else:
            yield warning(what, "free some space, or lower SLATEBLEND_SPOOL_MAX_BYTES")


def _check_senders(folder: Path, segments: dict[Path, os.stat_result]) -> Iterator[CheckResult]:
    """Warn of records that no running process is going to send."""
    waiting = {path: status.st_size for path, status in segments.items() if status.st_size}
    if newer := sum(size for path, size in waiting.items() if path.suffix != SUFFIX):
        what = f"{newer:,} bytes in {folder} are in a format that this release cannot send"
        yield warning(what, "run the release that wrote them on this folder")
    if closed := sum(not os.access(path, os.R_OK | os.W_OK) for path in waiting):
        what = f"this user cannot open {closed:,} of the files in {folder}, to check or send them"
        yield warning(what, "fix their owner or permissions")
    elif (sendable := sum(waiting.values()) - newer) and not any(
        _is_in_use(*segment) for segment in segments.items()
    ):
        yield warning(
            f"{sendable:,} bytes of records wait in {folder}, and no running process holds any",
            "start `slateblend serve` with this folder to send them",
        )


def _is_in_use(path: Path, status: os.stat_result) -> bool:
    """Return whether a live process has locked this segment, or has just created or sent it."""
    # Its creator may not have locked it yet, and would fail to while it is being probed.
    if not status.st_size and time.time() - status.st_mtime < _JUST_CREATED_SECONDS:
        return True
    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except (BlockingIOError, FileNotFoundError):
        return True
    return False
