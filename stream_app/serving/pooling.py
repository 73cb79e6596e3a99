"""From a request's candidates to the pools that its policy may draw from."""

from blending.pools import Pools, as_unbuilt, build_pools
from blending.strategies.rules.eligible import (
    NOTHING_REMOVED,
    Removed,
    eligible_pools,
    item_pins,
    last_run,
)
from stream_app.events.candidates import Candidate, Request, without_blank_types
from stream_app.policy.scopes import Plan


def pool_candidates(
    request: Request, plan: Plan, size: int
) -> tuple[Pools[Candidate], Removed, int]:
    """Return the pools, what the page rules removed, and how many candidates had no type.

    Under `max_per_group`, the request must have been read with its groups. Raises InvalidRecord if
    no candidate has a type.
    """
    candidates, unbuilt = request.candidates, as_unbuilt(request.candidates)
    budget, shown, cap = plan.budget, request.shown, plan.policy.max_per_group
    if unbuilt is not None and not (cap and item_pins(plan.strategy, budget)):
        hidden = () if budget is None else budget.never_shown
        by_type, ranked, sizes, as_shown, by_group = unbuilt.pools(hidden, shown, cap or 0)
        removed = Removed(as_shown, by_group) if as_shown or by_group else NOTHING_REMOVED
        return Pools(by_type, ranked, sizes, last_run(shown) if shown else None), removed, 0
    if cap is None and not shown:
        pools, removed = build_pools(candidates, budget), NOTHING_REMOVED
    else:
        pools, removed = eligible_pools(candidates, budget, shown, cap, plan.strategy, size)
    if "" in pools.sizes or "" in removed.max_per_group:
        return pool_candidates(without_blank_types(request), plan, size)
    return pools, removed, request.untyped_candidates
