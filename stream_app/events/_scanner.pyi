"""Built from scanner.c, ranking.c and items.c in native/."""

from collections.abc import Callable, Sequence
from typing import Any, overload

class Ranking(Sequence[Any]):
    """Candidates, best first. They are sorted and built only as far as they are asked for."""

    unscored: int
    def __len__(self) -> int: ...
    @overload
    def __getitem__(self, rank: int) -> Any: ...
    @overload
    def __getitem__(self, ranks: slice) -> list[Any]: ...
    def scores(self, ranks: slice, /) -> list[float]:
        """Return the scores at these ranks, with -inf for a missing one."""

class Scanned:
    """A record's candidates, in its order. Their ids and groups are text."""

    def __len__(self) -> int: ...
    def __getitem__(self, index: int) -> Any: ...
    def pools(
        self, hidden: tuple[str, ...], shown: Sequence[tuple[str, str]], max_per_group: int, /
    ) -> tuple[dict[str, Ranking], Ranking, dict[str, int], dict[str, int], dict[str, int]]:
        """Return the fields of `Pools` up to `sizes`, and those of `Removed`. 0 means no cap."""

def scan(
    builders: tuple[type, type, object, Callable[[str], str]],
    limits: tuple[int, int, int],
    payload: bytes,
    with_groups: bool,
    /,
) -> tuple[bytes, Scanned] | None:
    """Return the record with its candidates emptied, and those; or None to leave it to Python.

    `builders` are the classes of a candidate and of its metadata, the value for no metadata, and
    the function that gives a type's canonical name. `limits` are the most candidates, bytes in an
    id, and levels of nesting.
    """

def encode_items(
    encode: Callable[[object], bytes],
    compact: Callable[[bytes], bytes],
    by_type: dict[str, Ranking],
    content_types: list[str],
    ranks: list[int],
    propensities: list[float | None],
    step_probabilities: list[float],
    /,
) -> bytes:
    """Return the JSON of a slate's items. `compact` puts a candidate's metadata on one line."""
