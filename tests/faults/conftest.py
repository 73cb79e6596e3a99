import pytest

from tests.faults.harness import Load


@pytest.fixture
def load(system):
    system.settings["kafka_session_seconds"] = 6
    with Load(system) as load:
        yield load
