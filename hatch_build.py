"""Compiles native/ into the wheel. Where that fails, the wheel has only the Python code."""

import shutil
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from setuptools import Distribution, Extension

SOURCES = {
    "blending.control._own_counts": ["own_counts.c"],
    "blending.propensity._race": ["race.c"],
    "blending.strategies._draws": ["draws.c"],
    "blending.strategies.rules._orders": ["orders.c"],
    "stream_app.events._scanner": ["scanner.c", "ranking.c", "items.c"],
    "stream_app.events.formats._flat_lists": ["flat_lists.c"],
    "stream_app.kafka._record_batches": ["record_batches.c"],
}
# A fused multiply-add rounds once where NumPy rounds twice, which would change the propensities.
FLAGS = ["-O3", "-ffp-contract=off", "-fno-trapping-math", "-fvisibility=hidden"]


class NativeCore(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":
            _remove_earlier_build(Path(self.root))
        self._scratch = tempfile.TemporaryDirectory()
        try:
            modules = _compile(Path(self.root, "native"), Path(self._scratch.name))
        except Exception as error:
            self.app.display_warning(f"Installing without the native core: {error}")
            return
        build_data.update(pure_python=False, infer_tag=True)
        for place, module in modules.items():
            if version == "editable":
                shutil.copy(module, Path(self.root, place))
            else:
                build_data["force_include"][str(module)] = place

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()


def _remove_earlier_build(root: Path) -> None:
    """Delete this interpreter's compiled modules from a checkout.

    If the compiler then fails, they would run with Python code that is newer than they are. And a
    running process may have them mapped, so they must not be overwritten.
    """
    for name in SOURCES:
        file = name.replace(".", "/") + sysconfig.get_config_var("EXT_SUFFIX")
        Path(root, file).unlink(missing_ok=True)


def _compile(sources: Path, scratch: Path) -> dict[str, Path]:
    """Return each compiled module by its path in the wheel."""
    extensions = [
        Extension(name, [str(sources / file) for file in files], extra_compile_args=FLAGS)
        for name, files in SOURCES.items()
    ]
    command = Distribution({"ext_modules": extensions}).get_command_obj("build_ext")
    command.build_lib = command.build_temp = str(scratch)
    command.ensure_finalized()
    command.run()
    return {place: scratch / place for place in map(command.get_ext_filename, SOURCES)}
