"""Settings, from SLATEBLEND_* environment variables. docs/settings.md describes each."""

import re
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    SecretStr,
    ValidationError,
    field_validator,
    model_validator,
)
from pydantic_settings import BaseSettings, SettingsConfigDict

from stream_app.errors import PlainError, describe_faults

ENV_PREFIX = "SLATEBLEND_"
TOPIC_KINDS = ("candidates", "impressions", "engagements", "alerts", "dead-letters")

_BROKER = re.compile(r"(?:\w+://)?([\w.-]+|\[[\da-fA-F:]+\])(?::(\d{1,5}))?/?")


def _kafka_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,230}", name):
        raise ValueError("may hold only letters, digits, '.', '_' and '-', as Kafka's names do")
    return name


def _http_url(url: SecretStr) -> SecretStr:
    try:
        parts = urlsplit(url.get_secret_value())
        if parts.scheme in {"http", "https"} and parts.hostname and parts.port != 0:
            return url
    except ValueError:
        pass
    raise ValueError("should be a URL that starts with http:// or https://")


SecretUrl = Annotated[SecretStr, AfterValidator(_http_url)]
KafkaName = Annotated[str, AfterValidator(_kafka_name)]
_AnyCase = BeforeValidator(lambda text: str(text).lower())


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix=ENV_PREFIX, env_ignore_empty=True, frozen=True, allow_inf_nan=False
    )

    kafka_brokers: str = "localhost:9092"
    kafka_timeout_seconds: float = Field(120, ge=5)
    kafka_session_seconds: float = Field(15, ge=6, le=300)
    redis_url: SecretStr = SecretStr("redis://localhost:6379/0")
    namespace: KafkaName = "slateblend"
    seed: str = "0"

    candidates_topic: KafkaName | None = None
    impressions_topic: KafkaName | None = None
    engagements_topic: KafkaName | None = None
    alerts_topic: KafkaName | None = None
    dead_letters_topic: KafkaName | None = None
    topic_partitions: int = Field(6, ge=1)
    topic_replicas: int | None = Field(None, ge=1)

    http_host: str = "127.0.0.1"
    http_port: int = Field(6066, ge=0, le=65535)

    join_window_seconds: float = Field(1800, ge=1, le=4 * 3600)
    view_settle_seconds: float = Field(10, ge=0)
    resolve_seconds: float = Field(10, ge=0)
    no_traffic_seconds: float = Field(300, ge=1)
    engagement_drop: float = Field(0.5, gt=0, lt=1)
    dead_letter_share: float = Field(0.01, gt=0, le=1)
    dead_letter_window_seconds: float = Field(300, ge=1)

    webhook_url: SecretUrl | None = None
    webhook_secret: SecretStr | None = None
    slack_webhook_url: SecretUrl | None = None
    alertmanager_url: SecretUrl | None = None
    alertmanager_resend_seconds: float = Field(60, gt=0, le=180)
    pagerduty_routing_key: SecretStr | None = None
    pagerduty_url: SecretUrl = SecretStr("https://events.pagerduty.com/v2/enqueue")

    shutdown_seconds: float = Field(20, gt=0)
    log_level: Annotated[Literal["debug", "info", "warning", "error"], _AnyCase] = "info"
    log_format: Annotated[Literal["auto", "json", "console"], _AnyCase] = "auto"

    @field_validator("*", mode="before")
    @classmethod
    def _trimmed(cls, value: Any) -> Any:
        """An env file saved on Windows leaves a carriage return on each value."""
        return value.strip() if isinstance(value, str) else value

    @field_validator("kafka_brokers")
    @classmethod
    def _brokers(cls, text: str) -> str:
        brokers = []
        for entry in re.split(r"[\s,;]+", text.strip(",; ")):
            broker = _BROKER.fullmatch(entry)
            if broker is None or not 0 < int(broker[2] or 9092) < 65536:
                raise ValueError("should be host:port, or several with commas between them")
            brokers.append(f"{broker[1]}:{broker[2] or 9092}")
        return ",".join(brokers)

    @field_validator("redis_url")
    @classmethod
    def _redis_url(cls, url: SecretStr) -> SecretStr:
        try:
            parts = urlsplit(url.get_secret_value())
            sound = parts.scheme in {"redis", "rediss", "unix"} and parts.port != 0
        except ValueError:
            sound = False
        if not sound:
            raise ValueError(
                "should look like redis://host:6379/0 or rediss://user:password@host:6379/0, "
                "with any / ? # or @ in the password percent-encoded"
            )
        return url

    @model_validator(mode="after")
    def _distinct_topics(self) -> Self:
        if len({self.topic(kind) for kind in TOPIC_KINDS}) < len(TOPIC_KINDS):
            raise ValueError(f"two {ENV_PREFIX}*_TOPIC settings name the same topic")
        return self

    def topic(self, kind: str) -> str:
        return getattr(self, f"{kind.replace('-', '_')}_topic") or f"{self.namespace}.{kind}"

    @property
    def redis_address(self) -> str:
        """Safe to show: it has no password."""
        parts = urlsplit(self.redis_url.get_secret_value())
        return f"{parts.hostname}:{parts.port or 6379}" if parts.hostname else parts.path


def load_settings() -> Settings:
    try:
        return Settings()
    except ValidationError as error:
        raise PlainError(describe_faults(error, ENV_PREFIX)) from None
