"""Built from native/draws.c."""

from collections.abc import Mapping

from blending.portable import Floats
from blending.supply import Shares

def sample(
    shares: Shares,
    pool_sizes: dict[str, int],
    tables: Mapping[str, Floats],
    words: bytes,
    distributions: Mapping[Shares, tuple[list[float], list[tuple[str, float, float]]]],
    /,
) -> tuple[list[str], list[int], list[float], list[float], float]:
    """Do `multinomial.sample`, with eight bytes of `RequestRandom.words` for each position."""
