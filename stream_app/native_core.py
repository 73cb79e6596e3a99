"""Turns the native core off if the settings ask for that, and says whether it is in use."""

import os
import sys

#: hatch_build.py compiles these.
MODULES = (
    "blending.control._own_counts",
    "blending.propensity._race",
    "blending.strategies._draws",
    "blending.strategies.rules._orders",
    "stream_app.events._scanner",
    "stream_app.events.formats._flat_lists",
    "stream_app.kafka._record_batches",
)
_FALSE = {"0", "f", "false", "n", "no", "off"}


def apply_setting() -> None:
    """With SLATEBLEND_NATIVE=false, make every later import of a native module fail."""
    if os.environ.get("SLATEBLEND_NATIVE", "").strip().lower() in _FALSE:
        sys.modules.update(dict.fromkeys(MODULES))  # type: ignore[arg-type]


def is_in_use() -> bool:
    # Importing `blending` takes long, and this module is imported with the package.
    from blending import native

    return all(map(native.load, MODULES))


def describe() -> str:
    return "native core" if is_in_use() else "pure Python"
