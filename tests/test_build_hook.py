"""hatch_build.py, which compiles the native core at installation."""

import runpy
import sysconfig
from pathlib import Path

from stream_app import native_core

ROOT = Path(__file__).parents[1]
HOOK = runpy.run_path(str(ROOT / "hatch_build.py"))


def test_every_source_is_built_into_a_module_that_can_be_turned_off():
    assert sorted(HOOK["SOURCES"]) == sorted(native_core.MODULES)
    built = [file for files in HOOK["SOURCES"].values() for file in files]
    assert sorted(built) == sorted(path.name for path in ROOT.glob("native/*.c"))


def test_a_checkout_that_no_longer_compiles_keeps_no_stale_module(tmp_path, capsys):
    stale = tmp_path / f"stream_app/events/_scanner{sysconfig.get_config_var('EXT_SUFFIX')}"
    stale.parent.mkdir(parents=True)
    stale.touch()
    hook, build_data = HOOK["NativeCore"](str(tmp_path), {}, None, None, "", "wheel"), {}
    hook.initialize("editable", build_data)
    hook.finalize("editable", build_data, "")
    assert not stale.exists()
    assert build_data == {}
    assert "Installing without the native core" in capsys.readouterr().err
