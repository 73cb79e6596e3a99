"""Keeps the prices of personalisation up to date. `RuleEvaluator` runs it beside the rules."""

import time

import msgspec
import structlog
from cachetools import TTLCache

from blending.control.price_learner import REQUESTS_TO_LEARN
from stream_app.alerts.rules.rule import RuleContext
from stream_app.alerts.tracker import AlertTracker
from stream_app.policy.document import Policy
from stream_app.serving.learning import Learners, in_force, price_config
from stream_app.serving.personalizer import Segment
from stream_app.store.client.connection import Keyspace
from stream_app.store.prices import PriceState, SampleStream, published_prices

_FITTING_SECONDS = 0.2
# Prices that still hold are refined at most this often, which bounds the cost at high traffic.
_SECONDS_BETWEEN_REFITS = 2
_WORKER_SECONDS = 60
_FORGET_SECONDS = 86400
# A segment that is still learning reports its progress in steps of this many requests.
_PROGRESS_REQUESTS = 50

log = structlog.get_logger()


class PriceUpdater:
    """Learns each segment's prices from the workers' samples, and publishes them."""

    def __init__(self, keyspace: Keyspace, lapse_seconds: float) -> None:
        self._lapse, self._samples = lapse_seconds, SampleStream(keyspace)
        self._published = published_prices()
        self.states, self.tables = self._published.rows, self._published.tables
        self._logged_at = float("-inf")
        self.forget()

    def forget(self) -> None:
        """Start again from the samples in Redis. Published prices stay until they are refitted."""
        self._learners = Learners()
        self._samples.rewind()
        # Segments with news that has not been looked at, the longest waiting first.
        self._due: dict[Segment, None] = {}
        self._workers: TTLCache[bytes, None] = TTLCache(10_000, _WORKER_SECONDS)

    def evaluate(self, context: RuleContext, tracker: AlertTracker) -> None:
        policies = context.policies
        self._learners.forget_unused(policies)
        for key, state in self.states:
            policy = policies.policy_of(state.segment.scope, state.segment.arm)
            is_void = policy is None or policy.version != state.policy_version
            if is_void or context.now - state.updated_at > _FORGET_SECONDS:
                self.states.remove(key)
                if is_void:
                    self._due[state.segment] = None

        entries = self._samples.read(context.now)
        self._workers.update(
            {e.worker: None for e in entries if context.now - e.at < _WORKER_SECONDS}
        )
        known = set(self._learners.by_segment)
        chunks = (chunk for entry in entries for chunk in entry.chunks)
        self._due |= dict.fromkeys(self._learners.observe(chunks, policies))
        for segment in known - self._learners.by_segment.keys():
            if self.states.get(key := _key(segment)):
                self.states.remove(key)
        self._warn_of_refused()

        deadline = time.monotonic() + _FITTING_SECONDS
        for segment in list(self._due):
            if time.monotonic() > deadline:
                break
            del self._due[segment]
            policy = policies.policy_of(segment.scope, segment.arm)
            if policy and segment in self._learners.by_segment:
                self._update(segment, policy, context)
        self._published.renew(context.watermark, self._lapse)

    def _update(self, segment: Segment, policy: Policy, context: RuleContext) -> None:
        learner, before = self._learners.by_segment[segment].learner, self.states.get(_key(segment))
        had_learnt = learner.learnt is not None
        refit = before is None or context.now - before.updated_at >= _SECONDS_BETWEEN_REFITS
        learner.update(price_config(segment, context.policies), refit=refit)
        if learnt := learner.learnt:
            prices = in_force(learnt.prices, policy, max(len(self._workers), 1))
            if before and before.in_force == prices:
                return
            state = PriceState(segment, policy.version, prices, *learnt[1:], context.now)
        else:
            is_inherited = before and before.in_force and not had_learnt
            if is_inherited and learner.requests < REQUESTS_TO_LEARN:
                return
            if had_learnt:
                log.info("Scores or supply have changed; relearning prices.", **segment._asdict())
            requests = learner.requests // _PROGRESS_REQUESTS * _PROGRESS_REQUESTS
            if not (before or requests) or (
                before and not before.in_force and before.requests == requests
            ):
                return
            state = PriceState(segment, policy.version, None, requests, {}, context.now)
        self.states.put(_key(segment), state)

    def _warn_of_refused(self) -> None:
        if self._learners.refused and time.monotonic() - self._logged_at > 60:
            self._logged_at = time.monotonic()
            log.warning(
                "There are too many ranker versions, slate sizes or personalised scopes to learn "
                "prices for; the rest get the plain budget.",
                scopes=sorted(self._learners.refused)[:20],
            )
        self._learners.refused.clear()


def _key(segment: Segment) -> str:
    return msgspec.json.encode(segment).decode()
