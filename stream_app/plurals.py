"""Makes words agree with a count."""

import re

_CHOICE = re.compile(r"\[(?:([^|\]]*)\|)?([^\]]*)\]")


def counted(count: int, phrase: str) -> str:
    """Return the count with its noun, as in "1 slate" or "2,000 slates".

    A phrase with brackets marks its own forms, as in "slate[s] [was|were] left out".
    """
    marked = phrase if "[" in phrase else f"{phrase}[s]"
    return f"{count:,} " + _CHOICE.sub(r"\1" if count == 1 else r"\2", marked)
