"""Multinomial blending worked out by other means than the code under test."""

from collections import defaultdict
from fractions import Fraction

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


def _empty_tables(weights, pool_sizes, size):
    return {name: np.zeros((min(pool_sizes.get(name, 0), size), size)) for name in weights}


def enumerated_tables(weights, pool_sizes, size):
    tables = _empty_tables(weights, pool_sizes, size)
    for slate, probability in enumerate_slates(weights, pool_sizes, size).items():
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
