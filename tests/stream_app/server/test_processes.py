import os
import signal
import socket
from contextlib import ExitStack, suppress

import psutil
import pytest

from tests.samples import BUDGET, encoded, request
from tests.waiting import wait_until

BLEND = "/api/v1/blend"
BODY = encoded(request())
POST = b"POST /api/v1/blend HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n%b" % (len(BODY), BODY)


def start_two(system, **settings):
    server = system.start_server("--processes", 2, **settings)
    server.wait_for_log("Serving HTTP", 2)
    return server, [event["pid"] for event in server.events("Serving HTTP")]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_processes_share_metrics_are_replaced_and_drain_on_sigterm(system):
    system.hset("*", {"budget": BUDGET})
    server, (first, _) = start_two(system)
    replies = [server.http(BLEND, "POST", request(n)).body for n in range(40)]
    os.kill(first, signal.SIGKILL)
    server.wait_for_log("Serving HTTP", 3)
    for _ in range(8):
        metrics = server.http("/metrics")
        assert metrics.total("serve_requests_total", status="200") == 40
        assert metrics.total("serve_latency_seconds_count", route="blend") == 40
        assert metrics.total("serve_restarts_total") == 1

    with socket.create_connection(("127.0.0.1", server.port), timeout=10) as client:
        client.sendall(b"GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n")
        wait_until(lambda: client.recv(1000).endswith(b"}"), "the reply")
        client.sendall(POST[:-10])
        server.process.terminate()
        server.wait_for_log("Server stopped")
        wait_until(lambda: not is_listening(server.port), "the port to close")
        client.sendall(POST[-10:])
        head, _, body = client.makefile("rb").read().partition(b"\r\n\r\n")
    assert b"Connection: close" in head
    assert server.process.wait(30) == 0
    assert {message.value() for message in system.all_messages("impressions")} == {*replies, body}
    assert not any(path.stat().st_size for path in system.spool_dir.glob("*/*.v1"))


@pytest.mark.faults
def test_a_hung_process_is_replaced_and_none_outlives_a_killed_supervisor(redis_only):
    server, (first, _) = start_two(redis_only, stall_seconds=3)
    os.kill(first, signal.SIGSTOP)
    server.wait_for_log("has stalled")
    server.wait_for_log("Serving HTTP", 3)
    children = psutil.Process(server.process.pid).children()
    assert len(children) == 2
    server.end(signal.SIGKILL)
    wait_until(lambda: len(server.events("Server stopped")) == 2, "both to stop")
    assert not is_listening(server.port)


def test_unfinished_uploads_share_a_memory_budget_that_small_requests_escape(redis_only):
    server = redis_only.start_server(serve_read_seconds=30)
    upload = POST.partition(b"Content-Length")[0] + b"Content-Length: 4000001\r\n\r\n"
    with ExitStack() as stack:
        address = ("127.0.0.1", server.port)
        clients = [stack.enter_context(socket.create_connection(address, 10)) for _ in range(20)]
        for client in clients:
            with suppress(OSError):
                client.sendall(upload + bytes(4_000_000))
        wait_until(
            lambda: server.http("/metrics").total("serve_requests_total", status="503") >= 4,
            "all but 64 MiB to be refused",
        )
        assert server.http(BLEND, "POST", request()).status == 200


def test_with_no_servers_and_no_policies_it_answers_unready_and_sheds_a_long_queue(redis_only):
    server = redis_only.start_server(redis_url="unix:///nonexistent", serve_queue_seconds=1e-4)
    assert server.http(BLEND, "POST", request()).json["policy"]["strategy"] == "score"
    assert [server.http(path).status for path in ("/healthz", "/readyz")] == [200, 503]
    assert server.http(BLEND, "POST", request(), headers={"Origin": "null"}).status == 403
    with ExitStack() as stack:
        address = ("127.0.0.1", server.port)
        clients = [stack.enter_context(socket.create_connection(address, 10)) for _ in range(100)]
        wait_until(lambda: server.http("/metrics").total("serve_connections") > 100, "them all")
        server.process.send_signal(signal.SIGSTOP)
        for client in clients:
            client.sendall(POST)
        server.process.send_signal(signal.SIGCONT)
        replies = [client.recv(1000) for client in clients]
    assert {reply.split()[1] for reply in replies} == {b"200", b"503"}
    assert all(b"Retry-After: 1" in reply for reply in replies if reply.split()[1] == b"503")
    assert server.http(BLEND, "POST", request()).status == 200
