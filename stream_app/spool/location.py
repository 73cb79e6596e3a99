"""Finds and checks the folder that holds a namespace's spool."""

import os
import tempfile
from pathlib import Path

from xxhash import xxh32_hexdigest

from stream_app.config.settings import Settings
from stream_app.errors import UserError
from stream_app.logs import log


def prepare_folder(settings: Settings) -> Path:
    """Create the namespace's spool folder, and return it. Raises UserError if it is unwritable."""
    root = settings.spool_dir or _default_root(settings)
    try:
        folder = root.expanduser().absolute() / f"{settings.namespace}.spool"
        folder.mkdir(0o770, parents=True, exist_ok=True)
        # A full disk must not prevent a start, since only a running process can send and free it.
        if not os.access(folder, os.W_OK | os.X_OK):
            tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError) as error:
        why = getattr(error, "strerror", error)
        raise UserError(
            f"cannot keep the spool in {root} ({why}): "
            "set SLATEBLEND_SPOOL_DIR to a folder that this user can write"
        ) from None
    if settings.spool_dir is None:
        log.warning(
            "SLATEBLEND_SPOOL_DIR is not set; in a container, set it to a volume.", using=str(root)
        )
    return folder


def _default_root(settings: Settings) -> Path:
    """Return a folder for these brokers only, so that one cluster never gets another's records."""
    state = Path(os.environ.get("XDG_STATE_HOME") or "~/.local/state")
    return state / "slateblend" / xxh32_hexdigest(settings.kafka_brokers.encode())
