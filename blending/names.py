"""The one spelling of a content type, surface or market."""

import unicodedata


def canonical_name(name: str) -> str:
    """Drop outer spaces, letter case, and Unicode's variant forms, such as full-width letters."""
    if name.isascii():
        return name.strip().lower()
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", name).casefold()).strip()
