"""Tables, progress bars and JSON for a terminal. Users' text is never read as markup."""

import json
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from stream_app.files.inputs import RecordFile
from stream_app.files.records import FileRecord, read_records
from stream_app.files.text import TextSource

_QUIET_SECONDS = 1.0


def printable(text: str) -> str:
    """Return the text with its control characters escaped, so that it is safe to print."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def console(*, stderr: bool = False) -> Console:
    """Return a console that does not wrap piped output, so that grep finds whole rows."""
    is_terminal = (sys.stderr if stderr else sys.stdout).isatty()
    width = None if is_terminal else 1000
    return Console(stderr=stderr, width=width, markup=False, emoji=False, highlight=False)


def table(
    headings: Sequence[str], rows: Iterable[Sequence[str]], numbers: range = range(0)
) -> Table:
    """Return a table of plain text. The columns in `numbers` are aligned on the right."""
    result = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column, heading in enumerate(headings):
        result.add_column(
            Text(printable(heading)),
            justify="right" if column in numbers else "left",
            overflow="fold",
        )
    for row in rows:
        result.add_row(*(Text(printable(cell)) for cell in row))
    return result


def print_json(document: Any) -> None:
    print(json.dumps(document, indent=2))


def records_with_progress(
    source: RecordFile | TextSource, *, show: bool = True
) -> Iterator[FileRecord]:
    """Yield the file's records, with a progress bar if reading takes more than a second.

    The bar goes to standard error, and only if that is a terminal.
    """
    progress = Progress(
        TextColumn("{task.fields[records]:,} records"),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        console=Console(stderr=True, soft_wrap=True),
        transient=True,
        redirect_stdout=False,
        disable=not (show and sys.stderr.isatty()),
    )
    task = progress.add_task("", total=source.size, records=0)
    next_update = time.monotonic() + _QUIET_SECONDS
    try:
        records = source.records() if isinstance(source, RecordFile) else read_records(source)
        for count, record in enumerate(records, start=1):
            yield record
            if time.monotonic() > next_update:
                next_update = time.monotonic() + 0.1
                progress.update(task, completed=source.position, records=count)
                progress.start()
    finally:
        if progress.live.is_started:
            progress.stop()
