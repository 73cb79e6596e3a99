"""Personalisation without servers: the worker's and the leader's parts in one loop."""

from collections.abc import Iterator
from contextlib import suppress

from blending.control.price_learner import REQUESTS_TO_LEARN
from stream_app.errors import UserError
from stream_app.events.dead_letters import InvalidRecord
from stream_app.files.records import FileRecord
from stream_app.policy.scopes import PolicySet
from stream_app.serving.blender import Blended, blend_record
from stream_app.serving.learning import Learners, in_force, price_config
from stream_app.serving.personalizer import Personalizer

#: `read_ahead` learns from this many records before the first is blended.
READ_AHEAD_RECORDS = 1000

# About what a worker serves between two updates from the leader, at a few hundred a second.
_REQUESTS_BETWEEN_UPDATES = 100
_READ_AHEAD_BYTES = 64 * 2**20
# Prices that are applied only to the requests that they were fitted on need few of them.
_LEAST_REQUESTS_OF_A_WHOLE_FILE = 30


class OfflineBlender:
    """Blends records in order, and learns prices from those before, as live workers would."""

    def __init__(self, policies: PolicySet, seed: str) -> None:
        self.policies, self._seed = policies, seed
        self.personalizer, self._learners = Personalizer(), Learners()
        self._since_update = self._already_learnt = 0

    def blend(self, payload: bytes) -> Blended:
        """Blend the next record. Raises InvalidRecord."""
        try:
            return blend_record(payload, self.policies, self._seed, None, self.personalizer)
        finally:
            self.advance()

    def advance(self) -> None:
        """Count a request that `personalizer` has seen, and update the prices when it is time."""
        if self._already_learnt:
            self._already_learnt -= 1
            if not self._already_learnt:
                self.personalizer.take_samples()
            return
        self._since_update += 1
        if self._since_update == _REQUESTS_BETWEEN_UPDATES:
            self._update()

    def read_ahead(self, records: Iterator[FileRecord]) -> Iterator[FileRecord]:
        """Learn from the first records, so that they are personalised too, and yield them all."""
        first, size, fault = [], 0, None
        try:
            for record in records:
                first.append(record)
                with suppress(InvalidRecord):
                    self.blend(record.payload)
                size += len(record.payload)
                if len(first) == READ_AHEAD_RECORDS or size > _READ_AHEAD_BYTES:
                    self._update()
                    break
            else:
                self._update(_LEAST_REQUESTS_OF_A_WHOLE_FILE)
        except UserError as error:
            # The records before a fault of the file are still blended.
            fault = error
        prices, self.personalizer = self.personalizer.prices, Personalizer()
        self.personalizer.prices, self._already_learnt = prices, len(first)
        yield from first
        if fault:
            raise fault
        yield from records

    def note_on_plain_requests(self) -> str | None:
        """Return a sentence on the requests that were not personalised, if there were any."""
        counts = self.personalizer.counts
        if not counts["budget"]:
            return None
        return (
            f"{counts['budget']:,} of {sum(counts.values()):,} requests got the plain budget: too "
            "few like them came before, their user is a heavy one, their scores are all equal, or "
            "the shares were about to leave the budget"
            + "; and there are too many ranker versions or scopes to learn"
            * bool(self._learners.refused)
        )

    def _update(self, least_requests: int = REQUESTS_TO_LEARN) -> None:
        self._since_update = 0
        segments = self._learners.observe(self.personalizer.take_samples(), self.policies)
        prices = {
            s: p for s, p in self.personalizer.prices.items() if s in self._learners.by_segment
        }
        if least_requests < REQUESTS_TO_LEARN:
            segments = list(self._learners.by_segment)
        for segment in segments:
            learner = self._learners.by_segment[segment].learner
            learner.update(price_config(segment, self.policies), least_requests=least_requests)
            policy = self.policies.policy_of(segment.scope, segment.arm)
            if learner.learnt and policy:
                prices[segment] = in_force(learner.learnt.prices, policy)
            else:
                prices.pop(segment, None)
        self.personalizer.prices = prices
