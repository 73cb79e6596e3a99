"""Starts the servers and a real worker, feeds it, and shows what comes out."""

import asyncio
import os
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, suppress
from pathlib import Path

import uvloop
from pydantic import SecretStr
from rich.live import Live

from stream_app.cli.terminal import console
from stream_app.cli.transfer import send_batch
from stream_app.concurrency import first_of, in_batches
from stream_app.demo import servers
from stream_app.demo.scoreboard import Scoreboard
from stream_app.demo.traffic import generated_traffic
from stream_app.errors import PlainError
from stream_app.files.records import FileRecord, read_records
from stream_app.files.text import TextSource
from stream_app.kafka.cluster import ensure_topics
from stream_app.kafka.publisher import Publisher
from stream_app.kafka.reader import TopicReader
from stream_app.logs import configure_logs
from stream_app.policy.document import Policy
from stream_app.policy.scopes import EVERYWHERE
from stream_app.settings import ENV_PREFIX, TOPIC_KINDS, Settings, load_settings
from stream_app.store.connection import redis_session
from stream_app.store.policies import PolicyStore

_PATIENCE_SECONDS = 60
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def run_demo(policy: Policy, file: str | None, seconds: float | None) -> int:
    """Returns the exit status: 1 if a record was refused."""
    seed = load_settings().seed
    for signal_number in _STOP_SIGNALS:
        signal.signal(signal_number, signal.default_int_handler)
    board = Scoreboard()
    with ExitStack() as stack:
        source = None if file is None else stack.enter_context(TextSource(file))
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slateblend-demo-")))
        port = servers.free_port()
        stack.enter_context(servers.embedded_valkey(folder, port))
        # Every other setting is the default, so that no real server or receiver is ever touched.
        settings = Settings.model_construct(
            kafka_brokers=stack.enter_context(servers.in_memory_kafka()),
            redis_url=SecretStr(f"redis://127.0.0.1:{port}/0"),
            seed=seed,
        )
        configure_logs(settings)
        with redis_session(settings) as client:
            store = PolicyStore(client, settings.namespace)
            store.set_fields(EVERYWHERE, policy.as_document(), "demo")
        command = [sys.executable, "-m", "stream_app", "worker"]
        log_file = folder / "worker.log"
        worker = stack.enter_context(
            servers.child_process(command, log_file, _environment(settings))
        )
        _introduce(settings, policy, generated=source is None)
        try:
            uvloop.run(_Session(settings, board, worker, log_file).run(source, seconds))
        finally:
            for signal_number in _STOP_SIGNALS:
                signal.signal(signal_number, signal.SIG_IGN)
            console().print(board.summary())
    return int(board.dead_letters > 0)


def _addresses(settings: Settings) -> dict[str, str]:
    return {
        f"{ENV_PREFIX}REDIS_URL": settings.redis_url.get_secret_value(),
        f"{ENV_PREFIX}KAFKA_BROKERS": settings.kafka_brokers,
    }


def _environment(settings: Settings) -> dict[str, str]:
    inherited = {k: v for k, v in os.environ.items() if not k.upper().startswith(ENV_PREFIX)}
    own = {"SEED": settings.seed, "HTTP_PORT": "0", "LOG_FORMAT": "console"}
    return inherited | _addresses(settings) | {ENV_PREFIX + name: v for name, v in own.items()}


def _introduce(settings: Settings, policy: Policy, *, generated: bool) -> None:
    script = Path(sys.executable).with_name("slateblend")
    program = [str(script)] if script.exists() else [sys.executable, "-m", "stream_app"]
    redis_url, brokers = (f"{name}={value}" for name, value in _addresses(settings).items())
    even_shares = [f"{name}={100 // len(policy.shares)}" for name in policy.shares]
    shares = ["music=40", "podcast=50", "video=10"] if generated else even_shares
    traffic = "\nThe traffic is generated, by a ranker that starves podcasts." * generated
    print(
        "A real worker is starting, on a Valkey server and an in-memory stand-in for Kafka."
        f"{traffic}\n\nTo change the budget, paste this into a second terminal:\n\n"
        f"  {redis_url} {shlex.join([*program, 'budget', 'set', EVERYWHERE, *shares])}\n\n"
        "To see the impressions:\n\n"
        f"  {brokers} {shlex.join([*program, 'tail', 'impressions'])}\n\n"
        "Ctrl-C ends the demo.\n",
        file=sys.stderr,
    )


class _Session:
    def __init__(
        self,
        settings: Settings,
        board: Scoreboard,
        worker: "subprocess.Popen[bytes]",
        log_file: Path,
    ) -> None:
        self._settings, self._board = settings, board
        self._worker, self._log_file = worker, log_file
        self._stop = asyncio.Event()
        self._sent = 0

    async def run(self, source: TextSource | None, seconds: float | None) -> None:
        for signal_number in _STOP_SIGNALS:
            asyncio.get_running_loop().add_signal_handler(signal_number, self._stop.set)
        await ensure_topics(self._settings, map(self._settings.topic, TOPIC_KINDS))
        if source is None:
            traffic = generated_traffic()
        else:
            traffic = in_batches(read_records(source), lambda record: len(record.payload), 2**19)
        await first_of(
            self._feed(traffic, seconds), self._collect(), self._show(), self._stop.wait()
        )

    async def _feed(self, traffic: AsyncIterator[list[FileRecord]], seconds: float | None) -> None:
        """The in-memory cluster forgets old records, so a batch waits for the one before it."""
        topic = self._settings.topic("candidates")
        async with Publisher(self._settings) as publisher:
            with suppress(TimeoutError):
                async with asyncio.timeout(None) as time_limit:
                    async for batch in traffic:
                        confirmed = await send_batch(publisher, topic, batch)
                        self._board.dead_letters += len(batch) - confirmed
                        self._sent += len(batch)
                        for record in batch:
                            self._board.count_request(record.payload)
                        await self._all_answered()
                        # The time counts from the first slate, not from the worker's start.
                        if seconds is not None and time_limit.when() is None:
                            time_limit.reschedule(asyncio.get_running_loop().time() + seconds)
            await self._all_answered()

    async def _all_answered(self) -> None:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while self._board.slates + self._board.dead_letters < self._sent:
            if self._worker.poll() is not None or time.monotonic() > deadline:
                raise PlainError(f"the worker has stopped: {servers.last_words(self._log_file)}")
            await asyncio.sleep(0.01)

    async def _collect(self) -> None:
        async def follow(kind: str, count: Callable[[bytes], None]) -> None:
            async with TopicReader(
                self._settings, self._settings.topic(kind), "beginning"
            ) as reader:
                async for records in reader.follow():
                    for record in records:
                        count(record.value)

        await first_of(
            follow("impressions", self._board.count_impression),
            follow("dead-letters", self._board.count_dead_letter),
        )

    async def _show(self) -> None:
        screen = console(stderr=True)
        while not screen.is_terminal:
            await asyncio.sleep(5)
            screen.print(self._board.live_view())
        with Live(
            console=screen, auto_refresh=False, transient=True, redirect_stdout=False
        ) as live:
            while True:
                live.update(self._board.live_view(), refresh=True)
                await asyncio.sleep(0.25)
