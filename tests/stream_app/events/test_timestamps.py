from datetime import UTC, datetime
from decimal import Decimal

import pytest

from stream_app.events.dead_letters import InvalidRecord
from stream_app.events.timestamps import read_timestamp

NOON = datetime(2026, 3, 1, 12, tzinfo=UTC)
SECONDS = int(NOON.timestamp())


@pytest.mark.parametrize(
    "written",
    [
        "2026-03-01T12:00:00Z",
        "2026-03-01t12:00:00z",
        " 2026-03-01 12:00:00 ",
        "2026-03-01 12:00:00+00",
        "2026-03-01 12:00:00 UTC",
        "2026-03-01 13:00:00 +0100",
        "2026-03-01T12:00Z",
        "2026-03-01T12:00:00,000000000Z",
        "2026-03-01T13:00:00+01:00[Europe/Berlin]",
        "2026-03-01 13:00:00 +0100 CET m=+0.01",
        "2026/03/01 12:00:00",
        "20260301T120000Z",
        "20260301120000",
        202603011200,
        "1 Mar 2026 12:00:00 +0000",
        "Sun, 01 Mar 2026 12:00:00 GMT",
        f"/Date({SECONDS}000+0100)/",
        *(SECONDS * 1000**power for power in range(4)),
        str(SECONDS),
        f"{SECONDS}000",
        Decimal(f"{SECONDS}.0"),
        Decimal("1.7723664E12"),
    ],
)
def test_every_spelling_of_one_moment(written):
    assert read_timestamp(written) == NOON


@pytest.mark.parametrize("written", [None, "", 0, "0001-01-01T00:00:00Z"])
def test_a_zero_value_means_no_time(written):
    assert read_timestamp(written) is None


@pytest.mark.parametrize(
    "written",
    ["yesterday", "01/03/2026", "2026-02-30", "2026-03-01 12:00 CST", "Sun, 01 Mar 2026 12:00 CET",
     True, [], 10**30, Decimal("1e999999"), "9999-12-31T23:59:59-12:00"],
)  # fmt: skip
def test_an_unclear_time_is_refused(written):
    with pytest.raises(InvalidRecord, match="timestamp is"):
        read_timestamp(written)
