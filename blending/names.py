"""Normalise the names of content types, surfaces and markets, so that each has one spelling."""

import unicodedata
from enum import Enum


def label(value: object) -> str:
    """Return a content type or id as text, given text, bytes, an enum or a number (1.0 is "1")."""
    if isinstance(value, Enum):
        value = value.value if isinstance(value.value, str) else value.name
    if isinstance(value, bytes):
        return value.decode()
    return str(value) if isinstance(value, str) else str(value).removesuffix(".0")


def canonical_name(name: str) -> str:
    """Return the name trimmed, case-folded and free of variants such as full-width letters."""
    if name.isascii():
        return name.strip().lower()
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", name).casefold()).strip()
