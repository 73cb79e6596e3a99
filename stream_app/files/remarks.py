"""What a reader has to say about a file, on standard error: notes and dead letters."""

import sys
from bisect import bisect_left
from collections.abc import Collection

from stream_app.events.dead_letters import InvalidRecord, dead_letter
from stream_app.files.records import FileRecord
from stream_app.plurals import counted

_NAMES_LISTED, _CHARACTERS_SHOWN = 12, 40


def listed(names: Collection[str]) -> str:
    """Return the first few names as a phrase, and say how many more there are."""
    shown = [name[:_CHARACTERS_SHOWN] or '""' for name in list(names)[:_NAMES_LISTED]]
    if len(names) > len(shown):
        shown.append(f"{len(names) - len(shown):,} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


class Remarks:
    """Says each thing once about a file, or about a folder of parts.

    The lines of a folder are numbered through, from its first part to its last.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        #: The name of the file that is being read, and the number of lines in those before it.
        self.part, self.lines_before = name, 0
        #: How many dead letters were written.
        self.rejected = 0
        self._parts: list[tuple[int, str]] = [(-1, name)]
        self._said: set[str] = set()
        self._counts: dict[tuple[str, str], tuple[int, str]] = {}

    def start_part(self, name: str, lines_before: int) -> None:
        self.part, self.lines_before = name, lines_before
        self._parts.append((lines_before, name))

    def note(self, sentence: str, subject: str | None = None) -> None:
        """Print a sentence, unless it or another on the same subject was printed before."""
        if (subject or sentence) not in self._said:
            self._said.add(subject or sentence)
            shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in sentence)
            print(f"slateblend: {shown}", file=sys.stderr)

    def count(self, template: str, noun: str, line: int) -> None:
        """Count a line of the current part, for a note whose `{}` is the count with its noun."""
        where = f"line {line}" if self.part == self.name else f"{self.part}, line {line}"
        count, first = self._counts.get((template, noun), (0, where))
        self._counts[template, noun] = count + 1, first

    def say_counts(self) -> None:
        for (template, noun), (count, first) in self._counts.items():
            self.note(f"{self.name}: {template.format(counted(count, noun))} (first at {first})")

    def reject(self, error: InvalidRecord, record: FileRecord) -> None:
        """Print a record's dead letter, with its line and, in a folder, the name of its part."""
        self.rejected += 1
        before, part = self._parts[bisect_left(self._parts, (record.line, "")) - 1]
        if part != self.name:
            error = InvalidRecord(error.reason, f"{error.detail} (in {part})")
        letter = dead_letter(error, record.payload, line=record.line - max(before, 0))
        print(letter.decode(), file=sys.stderr)
