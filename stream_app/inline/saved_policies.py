"""The last policies that were read from Redis, kept in the spool's folder for the next start.

The file is `policies.v1.json`: an object with `format`, and `entries`, the ledger's `Entry` for
each scope. A release with another format uses another name.
"""

import os
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

import msgspec

from stream_app.logs import log
from stream_app.store.policies.ledger import Entry


class _Document(msgspec.Struct, frozen=True):
    format: Literal[1]
    entries: Mapping[str, Entry]


class SavedPolicies:
    """Reads and writes the file. Processes may share it, since it is replaced atomically."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "policies.v1.json"
        self._written: Mapping[str, Entry] | None = None

    def load(self) -> Mapping[str, Entry] | None:
        """Return the saved entries, or None if the file is missing or unusable."""
        try:
            return msgspec.json.decode(self._path.read_bytes(), type=_Document).entries
        except FileNotFoundError:
            return None
        except (OSError, ValueError, msgspec.DecodeError) as error:
            log.error("The saved policies cannot be read.", file=str(self._path), error=str(error))
            return None

    def save(self, entries: Mapping[str, Entry]) -> None:
        """Write the entries, unless the file already has these very ones. Raises OSError."""
        if entries is self._written and self._path.exists():
            return
        draft = self._path.with_suffix(f".{secrets.token_hex(4)}.draft")
        try:
            with draft.open("wb") as file:
                file.write(msgspec.json.encode(_Document(1, entries)))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
        finally:
            draft.unlink(missing_ok=True)
        self._written = entries
