"""What the transport promises, and so what it assumes of Faust and aiokafka."""

import asyncio

import pytest

from stream_app.kafka.transport import BatchApp
from stream_app.settings import Settings


def run_agent(system, agent, until):
    """Runs a real Faust agent until `until()` holds or it crashes; returns why it crashed."""

    async def run():
        app = BatchApp(Settings(**system.settings), "blend", [system.topic("candidates")], agent)
        await app.start()
        async with asyncio.timeout(40):
            while not (app.crashed or await asyncio.to_thread(until)):  # noqa: ASYNC110
                await asyncio.sleep(0.05)
        await app.stop()
        return app.crash_reason

    return asyncio.run(run())


@pytest.fixture
def ten_records(system):
    system.create_topic("candidates", 1)
    system.produce(str(n).encode() for n in range(10))
    return system


def test_an_exception_crashes_the_app_and_commits_only_what_was_acknowledged(ten_records):
    async def agent(batches):
        async for batch in batches:
            if batch.records[0].value == b"4":
                raise RuntimeError("the agent's own fault")
            batch.acknowledge(1)

    assert str(run_agent(ten_records, agent, lambda: False)) == "the agent's own fault"
    assert ten_records.committed() == {0: 4}


def test_moving_on_to_the_next_event_acknowledges_nothing(ten_records):
    seen = []

    async def agent(batches):
        async for batch in batches:
            seen.extend(batch.records)

    assert run_agent(ten_records, agent, lambda: seen) is None
    assert ten_records.committed() == {0: 0}


def test_what_is_not_acknowledged_comes_again_in_order_and_nothing_lands_on_disk(
    ten_records, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    done = []

    async def agent(batches):
        async for batch in batches:
            done.extend(record.value for record in batch.records[:3])
            batch.acknowledge(len(batch.records[:3]))

    run_agent(ten_records, agent, lambda: ten_records.committed() == {0: 10})
    assert done == [str(n).encode() for n in range(10)]
    assert not list(tmp_path.iterdir())


def test_aborted_transactions_are_never_seen_and_their_gaps_leave_no_lag(system):
    system.create_topic("candidates", 1)
    producer = system.producer(**{"transactional.id": system.namespace})
    producer.init_transactions()
    for number in range(6):
        producer.begin_transaction()
        system.produce([str(number).encode()], producer=producer)
        (producer.abort_transaction if number % 2 else producer.commit_transaction)()
    seen = []

    async def agent(batches):
        async for batch in batches:
            seen.extend(record.value for record in batch.records)
            batch.acknowledge(len(batch.records))

    run_agent(system, agent, lambda: system.committed() == {0: 12})
    assert seen == [b"0", b"2", b"4"]
