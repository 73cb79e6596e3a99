"""The one spelling of a content type, surface or market."""

import unicodedata


def canonical_name(name: str) -> str:
    """Drop outer spaces, letter case, and the difference between Unicode's two ways to write é."""
    folded = name.strip().casefold()
    return folded if folded.isascii() else unicodedata.normalize("NFC", folded)
