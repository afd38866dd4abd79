"""Numbers and lists as people read them. Sizes are decimal: 1 GB is 10^9 bytes."""

import re
import shlex
import sys
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal

_UNITS = ("bytes", "kB", "MB", "GB", "TB", "PB", "EB")


def size_text(size: int) -> str:
    for power, unit in enumerate(_UNITS):
        if 2 * size < 1999 * 1000**power:
            return f"{size / 1000**power:.3g} {unit}"
    return f"{count_text(size)} bytes"


def count_text(count: int) -> str:
    # Decimal, because a deep uniform mesh has more cells than a float can hold.
    return f"{count:,}" if count < 10**15 else f"{Decimal(count):.2e}"


def product_text(factors: Iterable[float]) -> str:
    return " x ".join(f"{factor:.6g}" for factor in factors)


def numbers_text(values: Iterable[float]) -> str:
    """Numbers that can be pasted into a command and mean the same."""
    return " ".join(repr(float(value)).removesuffix(".0") for value in values)


def place_text(point: Iterable[float]) -> str:
    """Map coordinates keep their metres, and rounding leaves no 1e-17."""
    values = [float(value) for value in point]
    noise = min(1e-6 * max(map(abs, values)), 1e-4)
    return (
        "("
        + " ".join(f"{value * (abs(value) > noise) + 0.0:.{7 if abs(value) > 1e4 else 4}g}" for value in values)
        + ")"
    )


def patch_flag(name: str, level: int) -> str:
    """Mention the rule that refines a patch."""
    quote = '"' if "'" in name else "'"
    word = name if shlex.quote(name) == name else f"{quote}{name}{quote}"
    return f"<<refine patch name={word} level={level}>>"


def quoted(word: str) -> str:
    """Give a word as it is typed in this system's shell. Double quotes serve every shell, where they will do."""
    if re.fullmatch(r"[\w./+-]+", word, re.ASCII):
        return word
    if sys.platform == "win32":
        return '"' + word.replace('"', '""') + '"'
    return shlex.quote(word) if re.search(r'["$`\\!]', word) else f'"{word}"'


def some_text(items: Sequence[str], listed: int = 4) -> str:
    """The first few, and a count of the others."""
    if len(items) <= listed + 1:
        return ", ".join(items)
    return f"{', '.join(items[:listed])} and {len(items) - listed:,} more"


def unused_name(name: str, is_taken: Callable[[str], bool]) -> str:
    """Add a number if need be, since a body may be named as another, or as a zone."""
    number = 1
    unused = name
    while is_taken(unused):
        number += 1
        unused = f"{name}_{number}"
    return unused


def shared_texts(pairs: Iterable[tuple[str, str]]) -> list[str]:
    """Give each text once, after the first of the names that it comes with."""
    sharers: dict[str, list[str]] = {}
    for name, text in pairs:
        sharers.setdefault(text, []).append(name)
    return [f"{name}{f' and {len(more):,} more' if more else ''}: {text}" for text, (name, *more) in sharers.items()]
