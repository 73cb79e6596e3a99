"""Every strategy, by the name that policies use."""

from collections.abc import Callable, Mapping

from blending.multinomial import Multinomial
from blending.score import Score
from blending.slate import Strategy

STRATEGIES: Mapping[str, Callable[[], Strategy]] = {
    "multinomial": Multinomial,
    "score": Score,
}


def strategy_named(name: str) -> Strategy:
    if name not in STRATEGIES:
        raise ValueError(f"{name!r} is not a strategy: choose from {', '.join(STRATEGIES)}")
    return STRATEGIES[name]()
