"""Users' own text, on its way in and out."""

from typing import TypeVar

Given = TypeVar("Given")


def names_in(given: str | Given) -> list[str] | Given:
    """From text with commas or spaces between names. Anything else is taken to be a list already."""
    return given.replace(",", " ").split() if isinstance(given, str) else given


def printable(text: str) -> str:
    """With control characters escaped, which a terminal would obey and XML cannot hold."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
