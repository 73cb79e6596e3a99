import pytest

from tests.system import one_sentence, slateblend


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"kafka_username": "app"}, "go together"),
        ({"redis_ca_file": __file__}, "starts with rediss://"),
        ({"kafka_ca_file": "/nonexistent"}, "SLATEBLEND_KAFKA_CA_FILE: should name a file"),
        ({"kafka_key_file": "s3cret" * 1000}, "SLATEBLEND_KAFKA_KEY_FILE: should name a file"),
        ({"redis_url": "redis://:/s3cret@127.0.0.1:1/0"}, "percent-encoded"),
        ({"redis_url": "redis://127.0.0.1:1?s3cret@127.0.0.1:1/0"}, "percent-encoded"),
        ({"http_host": "127.0.0.1:6066"}, "with no port"),
        ({"http_names": "https://blend.example"}, "no scheme, port or *"),
        (
            {"api_token_file": "s3cret"},
            "SLATEBLEND_API_TOKEN_FILE names a file that cannot be read",
        ),
        ({"api_token": "s3cret", "api_token_file": __file__}, "not both"),
        ({"api_token": "s3cret and spaces"}, "without spaces"),
        ({"api_token_for_reads": "true"}, "needs SLATEBLEND_API_TOKEN"),
    ],
)
def test_settings_that_cannot_work_are_refused_before_connecting(settings, words):
    assert words in one_sentence(slateblend("status", status=1, **settings))
