"""The one spelling of a content type, surface or market."""

import unicodedata
from enum import Enum


def label(value: object) -> str:
    """A content type or id as a notebook has it: text, bytes, an enum, or a code such as 1.0."""
    if isinstance(value, Enum):
        value = value.value if isinstance(value.value, str) else value.name
    if isinstance(value, bytes):
        return value.decode()
    return str(value) if isinstance(value, str) else str(value).removesuffix(".0")


def canonical_name(name: str) -> str:
    """Drop outer spaces, letter case, and Unicode's variant forms, such as full-width letters."""
    if name.isascii():
        return name.strip().lower()
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", name).casefold()).strip()
