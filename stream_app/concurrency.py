"""Ways to wait for tasks and blocking calls that a signal can always interrupt."""

import asyncio
import signal
import threading
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

_OVERHEAD_BYTES = 100


async def first_of(*routines: Coroutine[Any, Any, object]) -> None:
    """Run the coroutines until one ends, and cancel the others. Raises what that one raised."""
    tasks = [asyncio.create_task(routine) for routine in routines]
    done, pending = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    for task in pending:
        task.cancel()
    await asyncio.gather(*pending, return_exceptions=True)
    for task in done:
        task.result()


async def until_signalled(routine: Coroutine[Any, Any, None]) -> None:
    """Run the coroutine until it ends, or until SIGINT, SIGTERM or SIGHUP cancels it."""
    stop = asyncio.Event()
    for signal_number in STOP_SIGNALS:
        asyncio.get_running_loop().add_signal_handler(signal_number, stop.set)
    await first_of(routine, stop.wait())


async def in_daemon_thread(call: Callable[[], T]) -> T:
    """Run a blocking call in a daemon thread, and return its result.

    With asyncio.to_thread, Ctrl-C would have to wait for a hung server or for standard input.
    """
    outcome: Future[T] = Future()

    def run() -> None:
        if outcome.set_running_or_notify_cancel():
            try:
                outcome.set_result(call())
            except BaseException as error:
                outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(outcome)


async def in_batches(
    items: Iterator[T], size_of: Callable[[T], int], max_bytes: int = 2**20
) -> AsyncIterator[list[T]]:
    """Read a blocking iterator in a thread, and yield lists of the items that are ready.

    A file thus gives large batches, and a slow pipe gives each item without delay. Reading pauses
    while `max_bytes` are buffered. An error of the iterator is raised after the last batch.
    """
    ready: list[T] = []
    ready_bytes = 0
    ended: list[BaseException | None] = []
    changed = threading.Condition()

    def read() -> None:
        nonlocal ready_bytes
        error = None
        try:
            for item in items:
                with changed:
                    while ready_bytes >= max_bytes:
                        changed.wait()
                    ready.append(item)
                    ready_bytes += size_of(item) + _OVERHEAD_BYTES
                    changed.notify()
        except BaseException as raised:
            error = raised
        with changed:
            ended.append(error)
            changed.notify()

    def take() -> list[T]:
        nonlocal ready, ready_bytes
        with changed:
            changed.wait_for(lambda: ready or ended)
            batch, ready, ready_bytes = ready, [], 0
            changed.notify()
        return batch

    threading.Thread(target=read, daemon=True).start()
    while batch := await in_daemon_thread(take):
        yield batch
    if ended[0] is not None:
        raise ended[0]
