"""The Lua scripts. redis-py sends one again if the server has forgotten it."""

from importlib.resources import files

import redis
from redis.commands.core import Script


def load_script(client: redis.Redis, *names: str) -> Script:
    folder = files("stream_app.store.tallies")
    return client.register_script("\n".join((folder / f"{name}.lua").read_text() for name in names))
