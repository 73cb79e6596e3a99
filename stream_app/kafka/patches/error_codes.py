"""Teaches aiokafka a broker error that it would otherwise report as unknown."""

from aiokafka import errors


class InvalidRecordError(errors.BrokerResponseError):  # type: ignore[misc]
    """The broker's validation rejected a record, such as a keyless one on a compacted topic."""

    errno, message = 87, "INVALID_RECORD"


def install() -> None:
    errors.kafka_errors.setdefault(InvalidRecordError.errno, InvalidRecordError)
