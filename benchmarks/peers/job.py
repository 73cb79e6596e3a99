"""What every peer shares: the worker's settings, and its function from record to impression."""

from itertools import count

from benchmarks.workload import IMPRESSION_BYTES, POLICIES
from stream_app.config.settings import load_settings
from stream_app.memory import tune_for_records
from stream_app.serving.blender import blend_record

settings = load_settings()
BROKERS, GROUP = settings.kafka_brokers, f"{settings.namespace}.blend"
SOURCE, TARGET = settings.topic("candidates"), settings.topic("impressions")
BATCH_BYTES = 512 * 2**10
_FIXED_VALUE, _numbers = bytes(IMPRESSION_BYTES), count()


def tune_collector() -> None:
    """As the worker does, once everything is imported."""
    tune_for_records(collect_after=50_000, keeps_buffers=True)


def blend(payload: bytes, timestamp_ms: int) -> tuple[bytes, bytes]:
    """The key and the value of the impression."""
    blended = blend_record(payload, POLICIES, "0", timestamp_ms)
    return blended.request_id.encode(), blended.impression


def move(payload: bytes, timestamp_ms: int) -> tuple[bytes, bytes]:
    """A key and a value as long as those of `blend`, at no cost."""
    return b"%036d" % next(_numbers), _FIXED_VALUE
