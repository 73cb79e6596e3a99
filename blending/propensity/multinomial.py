"""Exact propensities of multinomial blending, by type, rank and position."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from blending.cache import BoundedCache
from blending.portable import Floats, round_significant
from blending.propensity.race import race_tables
from blending.supply import Supply

_CACHE_BYTES = 48 * 2**20
# Bookkeeping per type in a cache entry: its array's header, its part of the key, two dict slots.
_BYTES_PER_TYPE = 512


class PropensityTables(NamedTuple):
    """Each content type's propensities and expected count, for one supply."""

    # Read-only [rank, position] arrays.
    by_type: Mapping[str, Floats]
    expected_counts: Mapping[str, float]


def _tables_for(supply: Supply) -> PropensityTables:
    shares, pool_sizes, length = supply
    tables = _compute([share for _, share in shares], pool_sizes, length)
    counts = round_significant(np.array([table.sum() for table in tables])).tolist()
    rounded = [round_significant(table) for table in tables]
    for table in rounded:
        table.flags.writeable = False
    names = [name for name, _ in shares]
    return PropensityTables(
        MappingProxyType(dict(zip(names, rounded, strict=True))),
        MappingProxyType(dict(zip(names, counts, strict=True))),
    )


MULTINOMIAL_TABLES = BoundedCache(
    _tables_for,
    lambda _, tables: sum(table.nbytes + _BYTES_PER_TYPE for table in tables.by_type.values()),
    _CACHE_BYTES,
)


def _compute(shares: list[float], pool_sizes: tuple[int, ...], length: int) -> list[Floats]:
    """Return one [rank, position] table per pool, in closed form if no pool can run out."""
    short = [index for index, size in enumerate(pool_sizes) if size < length]
    deep = [index for index, size in enumerate(pool_sizes) if size >= length]
    deep_shares = [shares[index] for index in deep]
    if not short:
        return list(_closed_form(deep_shares, length))

    # Pools that cannot run out are merged into one for the race. The closed form then divides the
    # merged pool's positions among them.
    rates = [shares[index] for index in short]
    sizes = [pool_sizes[index] for index in short]
    if deep:
        rates.append(math.fsum(deep_shares))
        sizes.append(length)
    raced = race_tables(rates, sizes, length)
    tables = dict(zip(short, raced, strict=False))
    if len(deep) == 1:
        tables[deep[0]] = raced[-1]
    elif deep:
        tables.update(zip(deep, _divide(raced[-1], _closed_form(deep_shares, length)), strict=True))
    return [tables[index] for index in range(len(shares))]


def _closed_form(shares: list[float], length: int) -> Floats:
    """Return the propensities as [type, rank, position], for pools that cannot run out.

    This is the paper's binom(position, p).pmf(rank) * p, computed by Pascal's rule.
    """
    total = math.fsum(shares)
    hit = np.array([[share / total] for share in shares])
    # Summing the other shares avoids the loss of precision in 1 - p.
    miss = np.array([[math.fsum([*shares, -share]) / total] for share in shares])
    by_position = np.zeros((length, len(shares), length))
    by_position[0, :, :1] = hit
    for position in range(1, length):
        above = by_position[position - 1]
        by_position[position] = above * miss
        by_position[position, :, 1:] += above[:, :-1] * hit
    return np.ascontiguousarray(by_position.transpose(1, 2, 0))


def _divide(merged: Floats, within: Floats) -> Floats:
    """Split the merged pool's table into a [rank, position] table for each type in it.

    Each entry is a sum over the merged pool's turns of P(the rank takes that turn) * P(that turn is
    at the position).
    """
    tables = np.zeros_like(within)
    for turn in range(len(merged)):
        tables[:, : turn + 1, turn:] += within[:, : turn + 1, turn, None] * merged[turn, turn:]
    return tables
