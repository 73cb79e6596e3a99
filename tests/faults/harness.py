"""Steady load on a whole system, and the audit that follows every fault."""

import json
import threading
from collections import defaultdict

from tests.samples import encoded, engagement, request
from tests.servers.kafka import QUIET
from tests.waiting import wait_until

# Every candidate fits on the slate, so the counts are known whatever is drawn.
POOLS = {"music": 6, "podcast": 3}
POLICY = {"budget": {"music": 2, "podcast": 1}}
BAD_EVERY = 50
MAX_REQUESTS = 60_000


class Load:
    """About 400 requests a second, each with a view and a play, and now and then a bad record."""

    def __init__(self, system):
        self.system, self.requests, self.bad_records = system, set(), set()
        self._failures = []
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._produce)

    def __enter__(self):
        self.system.hset("*", POLICY)
        for kind in ("candidates", "impressions", "engagements", "dead-letters"):
            if not self.system.partitions(kind):
                self.system.create_topic(kind)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._thread.join()

    def _produce(self):
        config = {"topic.metadata.refresh.interval.ms": 1000, "reconnect.backoff.max.ms": 500}
        producer = self.system.producer(**config, **QUIET)

        def send(kind, record, noted=None):
            def on_delivery(error, message):
                if error:
                    self._failures.append(error)
                elif noted:
                    noted(message)

            producer.produce(self.system.topic(kind), encoded(record), on_delivery=on_delivery)

        for number in range(MAX_REQUESTS):
            name = f"r{number}"
            send("candidates", request(name, POOLS), lambda _, name=name: self.requests.add(name))
            send("engagements", engagement(name, "music-0", "view"))
            send("engagements", engagement(name, "podcast-0", "play", value=2))
            if number % BAD_EVERY == 0:
                send(
                    "candidates", b"{", lambda m: self.bad_records.add((m.partition(), m.offset()))
                )
            if number % 10 == 0:
                producer.poll(0)
                if self._stopping.wait(0.025):
                    break
        if producer.flush(60):
            self._failures.append("records were still unsent")

    def impressions_written(self):
        return sum(self.system.end_offsets("impressions").values())

    def wait_for_slates(self, count=200):
        goal = self.impressions_written() + count
        wait_until(lambda: self.impressions_written() >= goal, f"{count} more slates", seconds=90)

    def audit(self, tallies=True):
        """Ends the load and checks every promise. Returns the number of repeated impressions."""
        self.__exit__()
        system = self.system
        assert not self._failures
        assert len(self.requests) > 100
        system.wait_for_no_lag(seconds=90)
        for kind in ("impressions", "engagements", "dead-letters"):
            system.wait_for_no_lag(kind, "monitor", seconds=90)

        copies = defaultdict(list)
        for message in system.all_messages("impressions"):
            copies[message.key().decode()].append(message.value())
        assert not self.requests - copies.keys(), "requests were lost"
        assert copies.keys() == self.requests
        assert all(len(set(values)) == 1 for values in copies.values()), "repeats differ"
        assert all(json.loads(v[0])["policy"]["strategy"] == "multinomial" for v in copies.values())
        letters = [json.loads(message.value()) for message in system.all_messages("dead-letters")]
        assert {(each["partition"], each["offset"]) for each in letters} == self.bad_records
        assert len(set(map(json.dumps, letters))) == len(self.bad_records), "repeats differ"
        if tallies:
            self._audit_tallies()
        return sum(len(values) - 1 for values in copies.values())

    def _audit_tallies(self):
        status, slates = self.system.status(), len(self.requests)
        (scope,) = status["scopes"]
        music, podcast = scope["types"]["music"], scope["types"]["podcast"]
        assert scope["slates"] == slates, "the tallies are wrong"
        assert (music["served"], podcast["served"]) == (6 * slates, 3 * slates)
        assert (music["viewed"], podcast["viewed"]) == (slates, 0), "engagements were lost"
        play = podcast["engagements"]["play"]
        assert (play["count"], play["value"]) == (slates, 2 * slates), "engagements were lost"
        assert (status["unmatched_engagements"], status["waiting_engagements"]) == ({}, 0)
        assert status["dead_letters"] == {"invalid_json": len(self.bad_records)}
