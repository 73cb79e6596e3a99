"""Requests to a worker on loopback."""

import http.client
import json
from typing import NamedTuple

from prometheus_client.parser import text_string_to_metric_families

from tests.samples import encoded


class Answer(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)

    def total(self, name, **labels):
        """Of the samples of a metric that have these labels."""
        return sum(
            sample.value
            for family in text_string_to_metric_families(self.body.decode())
            for sample in family.samples
            if sample.name == f"slateblend_{name}" and labels.items() <= sample.labels.items()
        )


def ask(port, path, method="GET", body=None, token=None, headers=None):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    authorization = {"Authorization": f"Bearer {token}"} if token else {}
    try:
        connection.request(method, path, encoded(body), authorization | (headers or {}))
        response = connection.getresponse()
        return Answer(response.status, response.headers, response.read())
    finally:
        connection.close()
