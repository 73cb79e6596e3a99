"""A loopback HTTP server that stands for an alert receiver, and keeps what it is sent."""

import json
import threading
import time
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from tests.waiting import wait_until


class Delivery(NamedTuple):
    headers: dict
    body: bytes
    status: int
    at: float

    @property
    def json(self):
        return json.loads(self.body)


class Inbox(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.received = defaultdict(list)
        # By path: (status, headers) for the next requests, or "hang". After those, 200.
        self.answers = defaultdict(list)
        self.closing = threading.Event()
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *_):
        self.closing.set()
        self.shutdown()
        self.server_close()

    def url(self, path):
        return f"http://127.0.0.1:{self.server_port}/{path}"

    def accepted(self, path):
        return [delivery for delivery in self.received[path] if delivery.status == 200]

    def wait_for(self, path, count):
        wait_until(lambda: len(self.accepted(path)) >= count, f"{count} deliveries to {path}")
        return self.accepted(path)


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        path, body = self.path[1:], self.rfile.read(int(self.headers["Content-Length"]))
        answers = self.server.answers[path]
        answer = answers.pop(0) if answers else (200, {})
        if answer == "hang":
            self.server.closing.wait(120)
            return
        status, headers = answer
        self.server.received[path].append(Delivery(dict(self.headers), body, status, time.time()))
        self.send_response(status)
        for name, value in {"Content-Length": 0, **headers}.items():
            self.send_header(name, value)
        self.end_headers()

    def log_message(self, *_):
        pass
