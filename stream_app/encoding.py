"""Detects the Unicode encoding of text from a file, a record or a request body."""

import codecs

SNIFF_BYTES = 8
# Where the zero bytes fall among four ASCII characters, for text without a byte-order mark.
_ENCODING_BY_ZEROS: dict[tuple[bool, ...], str] = {
    (False, True, False, True, False, True, False, True): "utf-16-le",
    (True, False, True, False, True, False, True, False): "utf-16-be",
    (False, True, True, True, False, True, True, True): "utf-32-le",
    (True, True, True, False, True, True, True, False): "utf-32-be",
}


def sniff_encoding(data: bytes) -> str:
    """Return the name of the codec for this text. The codec also drops a byte-order mark."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if 0 not in data[:2]:
        return "utf-8-sig"
    return _ENCODING_BY_ZEROS.get(tuple(not byte for byte in data[:SNIFF_BYTES]), "utf-8-sig")
