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
    short = [index for index, size in enumerate(pool_sizes) if size < length]
    deep = [index for index, size in enumerate(pool_sizes) if size >= length]
    deep_shares = [shares[index] for index in deep]
    if not short:
        return list(_closed_form(deep_shares, length))

    # Pools that cannot run out race as one, and then divide its positions by the closed form.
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
    """The paper's binom(position, p).pmf(rank) * p by Pascal's rule, as [type, rank, position]."""
    total = math.fsum(shares)
    hit = np.array([[share / total] for share in shares])
    # Summing the others keeps the digits that 1 - p would cancel.
    miss = np.array([[math.fsum([*shares, -share]) / total] for share in shares])
    by_position = np.zeros((length, len(shares), length))
    by_position[0, :, :1] = hit
    for position in range(1, length):
        above = by_position[position - 1]
        by_position[position] = above * miss
        by_position[position, :, 1:] += above[:, :-1] * hit
    return np.ascontiguousarray(by_position.transpose(1, 2, 0))


def _divide(merged: Floats, within: Floats) -> Floats:
    """Sum over the merged pool's turns: P(rank takes that turn) * P(that turn is at position)."""
    tables = np.zeros_like(within)
    for turn in range(len(merged)):
        tables[:, : turn + 1, turn:] += within[:, : turn + 1, turn, None] * merged[turn, turn:]
    return tables
