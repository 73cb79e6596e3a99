"""A budget: each content type's share of the slate."""

import re
import reprlib
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal, InvalidOperation
from fractions import Fraction
from typing import Any

from blending.names import canonical_name, label

MAX_TYPES = 32
# The sampler's random numbers have 53 bits, so it could not honour a much smaller share.
SMALLEST_SHARE = Fraction(1, 10**12)

_ENTRY = re.compile(r"([^=:,;]+)[=:]\s*([^\s,;%]*(?:\s*%)?)[\s,;]*")
_QUOTES = "\"'\u2018\u2019\u201c\u201d"
_DECIMAL_COMMA = re.compile(r"[=:]\s*(\d+,\d+)\s*(?:%|[,;]|$|\s[^=:\s])")


class Budget(Mapping[str, float]):
    """An immutable mapping from content type to share. The shares sum to one.

    Weights may be fractions (``0.7``), counts (``70``) or percentages (``"70%"``), in a mapping or
    in text. Equal proportions give equal budgets, to the last bit. Invalid weights raise
    ValueError.

    >>> Budget("Music = 70%, podcast = 30%")
    Budget({'music': 0.7, 'podcast': 0.3})
    """

    __slots__ = ("_shares", "never_shown", "positive")

    def __init__(self, weights: Mapping[Any, Any] | str) -> None:
        exact = read_weights(weights)
        total = sum(exact.values())
        self._set_shares({name: float(exact[name] / total) for name in sorted(exact)})

    def _set_shares(self, shares: dict[str, float]) -> None:
        self._shares = shares
        self.positive = tuple((name, share) for name, share in self._shares.items() if share)
        self.never_shown = tuple(name for name, share in self._shares.items() if not share)

    def __getitem__(self, content_type: str) -> float:
        return self._shares[content_type]

    def __iter__(self) -> Iterator[str]:
        return iter(self._shares)

    def __len__(self) -> int:
        return len(self._shares)

    def __repr__(self) -> str:
        return f"Budget({self._shares!r})"


def exact_budget(shares: dict[str, float]) -> Budget:
    """Return a budget of exactly these shares, without parsing or rescaling them.

    The names must be canonical and sorted, and the shares must sum to one within rounding.
    """
    budget = Budget.__new__(Budget)
    budget._set_shares(shares)
    return budget


def read_weights(written: Mapping[Any, Any] | str) -> dict[str, Fraction]:
    """Parse weights as a person wrote them, and return them as exact fractions on one scale.

    The keys are canonical names, and the weights are not normalised. Raises ValueError if the
    weights are invalid or ambiguous.
    """
    if not isinstance(written, str) and not hasattr(written, "items"):
        raise ValueError("a budget is a mapping from type to share, or text such as music=70")
    entries = list(_split_text(written) if isinstance(written, str) else written.items())
    if not entries:
        raise ValueError("a budget needs at least one content type, as in music=70,podcast=30")
    if len(entries) > MAX_TYPES:
        raise ValueError(f"{len(entries)} content types are over the limit of {MAX_TYPES}")

    weights: dict[str, Fraction] = {}
    percentages: set[str] = set()
    for written_name, value in entries:
        name = canonical_name(label(written_name))
        if not name:
            raise ValueError("a content type's name is empty")
        if name in weights:
            raise ValueError(f"{reprlib.repr(name)} is named twice")
        text = str(value).strip() if not isinstance(value, list | dict) else reprlib.repr(value)
        if text.endswith("%"):
            percentages.add(name)
        weights[name] = _read_weight(name, text)

    weights = _on_one_scale(weights, percentages)
    total = sum(weights.values())
    if not total:
        raise ValueError("every share is 0; at least one must be positive")
    for name, weight in weights.items():
        if 0 < weight < total * SMALLEST_SHARE:
            raise ValueError(f"the share of {name!r} is under the limit of 1e-12; use 0 to hide it")
    return weights


def _split_text(text: str) -> Iterable[tuple[str, str]]:
    if comma := _DECIMAL_COMMA.search(text):
        raise ValueError(f"{comma[1]!r} is ambiguous: write decimals with a point, as in 0.7")
    text = text.strip()
    position = 0
    while position < len(text):
        entry = _ENTRY.match(text, position)
        # In "music=70 and podcast=30", only a comma could say that the name has two words.
        after_space = position > 0 and text[:position].rstrip()[-1] not in ",;"
        if entry is None or (after_space and len(entry[1].split()) > 1):
            unread = reprlib.repr(text[position:])
            raise ValueError(f"cannot read {unread}: write type=share, as in music=70,podcast=30")
        yield entry[1].strip().strip(_QUOTES), entry[2].strip(_QUOTES)
        position = entry.end()


def _read_weight(name: str, text: str) -> Fraction:
    fault = f"the share of {reprlib.repr(name)} is {reprlib.repr(text)}"
    try:
        number = Decimal(text.removesuffix("%"))
    except InvalidOperation:
        hint = "write decimals with a point" if "," in text else "write 0.7, 70 or 70%"
        raise ValueError(f"{fault}, not a number: {hint}") from None
    if not number.is_finite() or (number and abs(number.adjusted()) > 300):
        raise ValueError(f"{fault}, which is out of range")
    if number < 0:
        raise ValueError(f"{fault}, but a share cannot be negative")
    # The shortest decimal form makes 0.7 exactly 7/10, and survives a round trip through JSON.
    return Fraction(repr(float(number)))


def _on_one_scale(weights: dict[str, Fraction], percentages: set[str]) -> dict[str, Fraction]:
    """Return weights that mix percentages and plain numbers on a single scale.

    Next to "70%", a plain 30 and a plain 0.3 both mean 30%, because each brings the total to 100%.
    Raises ValueError if neither reading does.
    """
    in_percent = sum(weights[name] for name in percentages)
    plain = sum(weights.values()) - in_percent
    if not in_percent or not plain or in_percent + plain == 100:
        return weights
    if in_percent + plain * 100 == 100:
        return {name: w if name in percentages else w * 100 for name, w in weights.items()}
    raise ValueError(
        "percentages and plain numbers that do not add up to 100% are ambiguous: "
        "put % on every share or on none"
    )
