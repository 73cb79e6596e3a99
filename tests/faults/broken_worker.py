"""`broken_worker.py DEFECT worker ...` is the real worker with one defect planted in it."""

import asyncio
import sys
from itertools import count

from stream_app.agents.blend import BlendAgent
from stream_app.agents.monitor import MonitorAgent
from stream_app.cli.main import main
from stream_app.store.tallies.writer import TallyWriter


def raising_on_the_tenth_call(function):
    calls = count(1)

    def broken(*arguments):
        if next(calls) == 10:
            raise RuntimeError("a planted defect")
        return function(*arguments)

    return broken


async def acknowledging_early(agent, batches):
    async for batch in batches:
        chunk = agent._blend(batch.records)
        batch.acknowledge(len(chunk.impressions) + len(chunk.rejected))
        await asyncio.sleep(2.5)
        await agent._emit(chunk)


async def acknowledging_before_counting(agent, batches):
    async for batch in batches:
        tally, _, handled = agent._read(batch)
        batch.acknowledge(handled)
        asyncio.get_running_loop().call_later(5, agent.tallies.count, tally)


match sys.argv.pop(1):
    case "blend-raises":
        BlendAgent._emit = raising_on_the_tenth_call(BlendAgent._emit)
    case "monitor-raises":
        TallyWriter.count = raising_on_the_tenth_call(TallyWriter.count)
    case "acknowledges-early":
        BlendAgent.__call__ = acknowledging_early
    case "monitor-acknowledges-early":
        MonitorAgent.__call__ = acknowledging_before_counting
main()
