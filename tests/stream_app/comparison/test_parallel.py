import subprocess
import sys

import pytest

from stream_app.comparison.parallel import run_all

# The test runner has threads, so the forking is done in a process of its own.
SCRIPT = """
import os
from stream_app.comparison.parallel import run_all
from stream_app.errors import UserError
parent = os.getpid()
print(run_all([lambda n=n: (n, os.getpid() != parent) for n in range(3)], 2, lambda done: None))
try:
    run_all([lambda: os._exit(9)], 2, lambda done: None)
except UserError as error:
    print(error)
"""


def test_one_process_runs_the_jobs_in_order_and_reports_each():
    reports = []
    assert run_all([lambda: "a", lambda: "b"], 1, reports.append) == ["a", "b"]
    assert reports == [1, 2]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_forked_results_keep_their_order_and_a_lost_process_is_reported():
    results, error = subprocess.check_output([sys.executable, "-c", SCRIPT], text=True).splitlines()
    assert results == "[(0, True), (1, True), (2, True)]"
    assert "was killed" in error
