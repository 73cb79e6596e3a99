"""Blending worked out by other means than the code under test."""

import math
from collections import defaultdict
from fractions import Fraction
from itertools import accumulate, pairwise, permutations

import numpy as np


def enumerate_slates(weights, pool_sizes, size):
    """Every slate, as a tuple of (type, rank), with its probability in rational arithmetic."""
    slates = {(): Fraction(1)}
    for _ in range(size):
        longer = {}
        for slate, probability in slates.items():
            taken = {name: sum(kind == name for kind, _ in slate) for name in weights}
            live = [n for n in weights if weights[n] and taken[n] < pool_sizes.get(n, 0)]
            if not live:
                longer[slate] = probability
            for name in live:
                step = Fraction(weights[name]) / sum(Fraction(weights[n]) for n in live)
                longer[(*slate, (name, taken[name]))] = probability * step
        slates = longer
    return slates


def even_quotas(weights, pool_sizes, size):
    """Shares of the positions, with every pool that is too small taken whole, round after round."""
    names = sorted(name for name in weights if weights[name] and pool_sizes.get(name))
    whole = {}
    while rest := [name for name in names if name not in whole]:
        each = Fraction(size - sum(whole.values()), sum(weights[name] for name in rest))
        too_small = {n: pool_sizes[n] for n in rest if pool_sizes[n] < each * weights[n]}
        if not too_small:
            break
        whole |= too_small
    return {name: whole[name] if name in whole else each * weights[name] for name in names}


def enumerate_even_slates(weights, pool_sizes, size):
    """Tries each offset on a grid as fine as the quotas, and then each order of what it hits."""
    quotas = even_quotas(weights, pool_sizes, size)
    spans = dict(zip(quotas, pairwise([0, *accumulate(quotas.values())]), strict=True))
    grid = math.lcm(*(Fraction(quota).denominator for quota in quotas.values()))
    bags = defaultdict(Fraction)
    for step in range(grid):
        points = [position + Fraction(2 * step + 1, 2 * grid) for position in range(size)]
        bag = tuple(name for name, (low, high) in spans.items() for p in points if low < p < high)
        bags[bag] += Fraction(1, grid)
    slates = {}
    for bag, probability in bags.items():
        orders = set(permutations(bag))
        for order in orders:
            slate = tuple((name, order[:at].count(name)) for at, name in enumerate(order))
            slates[slate] = probability / len(orders)
    return slates


def _empty_tables(weights, pool_sizes, size):
    return {name: np.zeros((min(pool_sizes.get(name, 0), size), size)) for name in weights}


def enumerated_tables(weights, pool_sizes, size, slates_of=enumerate_slates):
    tables = _empty_tables(weights, pool_sizes, size)
    for slate, probability in slates_of(weights, pool_sizes, size).items():
        for position, (name, rank) in enumerate(slate):
            tables[name][rank, position] += float(probability)
    return tables


def markov_tables(weights, pool_sizes, size):
    """A forward pass over the counts taken so far, which reaches long slates with few types."""
    names = [name for name in weights if weights[name]]
    tables = _empty_tables(weights, pool_sizes, size)
    states = {(0,) * len(names): 1.0}
    for position in range(size):
        following = defaultdict(float)
        for taken, probability in states.items():
            live = [i for i, name in enumerate(names) if taken[i] < pool_sizes[name]]
            total = sum(weights[names[i]] for i in live)
            for i in live:
                flow = probability * weights[names[i]] / total
                tables[names[i]][taken[i], position] += flow
                following[(*taken[:i], taken[i] + 1, *taken[i + 1 :])] += flow
        states = following
    return tables
