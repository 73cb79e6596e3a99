"""The generated reference pages match the code."""

import os
import subprocess
import sys

import click
import pytest

import blending
from tools.reference import DOCS, commands_page, pages

PAGES = pages()


@pytest.mark.parametrize("name", PAGES)
def test_the_page_is_up_to_date(name):
    committed = (DOCS / name).read_text(encoding="utf-8")
    assert committed == PAGES[name], f"docs/{name} is out of date: run `make reference`"


def test_a_subcommand_is_listed_with_its_arguments_options_and_defaults():
    @click.command()
    @click.argument("files", nargs=-1)
    @click.option("-n", "--count", type=click.IntRange(1, 9), default=3, help="How many.")
    @click.option("--since", metavar="SPAN", help="How far back.  [default: a day]")
    @click.option("--mode", type=click.Choice(["a", "b"]), required=True)
    @click.option("--loud/--quiet", default=None, help="Either | or.")
    def leaf(**_):
        """Do a thing."""

    lines = commands_page(click.Group(commands=[click.Group("branch", [leaf])])).splitlines()
    assert {
        "| [`slateblend branch leaf`](#slateblend-branch-leaf) | Do a thing. |",
        "slateblend branch leaf [OPTIONS] [FILES]...",
        "| `-n INTEGER`, `--count INTEGER` | `3` | How many. At least 1 and at most 9. |",
        "| `--since SPAN` | a day | How far back. |",
        "| `--mode CHOICE` | required | One of `a`, `b`. |",
        r"| `--loud`, `--quiet` |  | Either \| or. |",
    } <= set(lines)


def test_every_public_name_is_listed_without_private_modules_or_aliases():
    page = PAGES["library-reference.md"]
    for name in blending.__all__:
        assert f"\n## `{name}`\n" in page
        assert getattr(blending, name).__module__ not in page
    assert "    budget: Mapping[Any, Any] | str,\n    slate_size: int = 10,\n    *,\n" in page
    assert "| `step_probabilities` | `NDArray[np.float64]` |" in page
    assert "### `LoggedSlate.from_impression`" in page


def test_the_pages_do_not_depend_on_the_width_of_the_terminal():
    script = "from tools.reference import pages; print(ascii(pages()))"
    narrow = subprocess.run(
        [sys.executable, "-c", script],
        cwd=DOCS.parent, env=os.environ | {"COLUMNS": "30"}, capture_output=True, text=True,
        check=True,
    )  # fmt: skip
    assert narrow.stdout.strip() == ascii(PAGES)
