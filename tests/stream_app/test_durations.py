import pytest

from stream_app.durations import parse_duration
from stream_app.errors import UserError


@pytest.mark.parametrize("text", ["90m", "1.5h", "1h30m", " 1 Hour 30 mins ", "5400s"])
def test_every_spelling_of_ninety_minutes(text):
    assert parse_duration(text) == 5400


@pytest.mark.parametrize("text", ["", "5", "h", "-1h", "1 month", "500ms", "1h ago", "1,5h"])
def test_an_unclear_span_is_refused(text):
    with pytest.raises(UserError, match="a number and a unit"):
        parse_duration(text)
