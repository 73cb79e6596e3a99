"""Optimistic Redis transactions, with WATCH and MULTI."""

from typing import Any

import redis


class ChangeWatch:
    """A WATCH on some keys. It holds a connection until it is closed."""

    def __init__(self, pipeline: Any, *keys: str) -> None:
        self.pipeline = pipeline
        try:
            self.pipeline.watch(*keys)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> "ChangeWatch":
        return self

    def __exit__(self, error_type: object, error: BaseException | None, traceback: object) -> None:
        self.close()
        # redis-py reports a lost connection as a WatchError too.
        if isinstance(error, redis.WatchError) and error.__context__:
            raise error.__context__

    def begin(self) -> Any:
        """Start the transaction, and return the pipeline on which to queue its writes."""
        self.pipeline.multi()
        return self.pipeline

    def commit_failed(self) -> bool:
        """Execute the transaction, and return True if it failed because a watched key changed.

        In that case nothing was written. A lost connection raises its own error instead.
        """
        try:
            self.pipeline.execute()
        except redis.WatchError as error:
            if error.__context__:
                raise error.__context__ from None
            return True
        return False

    def close(self) -> None:
        self.pipeline.reset()
