"""Secrets from files, as Docker and Kubernetes mount them."""

import os
from collections.abc import Iterable
from pathlib import Path

from stream_app.encoding import sniff_encoding
from stream_app.errors import UserError

SUFFIX = "_FILE"

_MAX_BYTES = 64 * 2**10


def read_secret_files(variables: Iterable[str]) -> dict[str, str]:
    """Return the content of the file that `VARIABLE_FILE` names, for each variable that has one.

    Raises UserError if both forms of a variable are set, or if a file is unreadable, empty, too
    large or not text.
    """
    environment = {name.upper(): value.strip() for name, value in os.environ.items()}
    secrets = {}
    for variable in variables:
        if path := environment.get(variable + SUFFIX):
            if environment.get(variable):
                raise UserError(f"set either {variable} or {variable}{SUFFIX}, not both")
            secrets[variable] = _read(variable + SUFFIX, Path(path))
    return secrets


def _read(variable: str, path: Path) -> str:
    """Return the trimmed text of a secret file, or raise UserError.

    Messages omit the path, because someone may have set the variable to the secret itself.
    """
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
        if len(data) > _MAX_BYTES:
            raise UserError(f"{variable} names a file over the limit of {_MAX_BYTES >> 10} KiB")
        text = data.decode(sniff_encoding(data)).strip()
    except OSError as error:
        raise UserError(f"{variable} names a file that cannot be read: {error.strerror}") from None
    except UnicodeError:
        raise UserError(f"{variable} names a file that is not text") from None
    if not text:
        raise UserError(f"{variable} names an empty file")
    return text
