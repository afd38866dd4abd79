"""The text form of STL, parsed to the nearest float64 of each written number.

Words may have any case and spacing, numbers a decimal comma or a Fortran exponent, and a keyword may be followed by
remarks on its line. Normals are skipped, as corner order gives them. A solid's name is the rest
of its line.
"""

import re

import numpy as np

from octmesh.base import progress
from octmesh.base.arrays import Bytes, Floats, Ints
from octmesh.base.errors import OctmeshError
from octmesh.base.jit import helper, kernel, unsigned

_START = re.compile(rb"(\xef\xbb\xbf)?\s*(?=solid|facet\s)", re.IGNORECASE)
_SHORTEST_FACET = len("facet vertex 0 0 0 vertex 0 0 0 vertex 0 0 0 endfacet")
_POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])


def _word(text: bytes) -> int:
    return int.from_bytes(text, "big")


_SOLID, _ENDSOLID, _FACET, _ENDFACET, _VERTEX = map(_word, (b"solid", b"endsolid", b"facet", b"endfacet", b"vertex"))
_OUTER, _LOOP, _ENDLOOP, _END = map(_word, (b"outer", b"loop", b"endloop", b"end"))

# Why a scan stopped. Only the first three are not faults.
_AT_END, _AT_SOLID, _AT_ENDSOLID, _BAD_WORD, _BAD_NUMBER, _BAD_CORNER_COUNT, _CUT_SHORT = range(7)
_FAULTS = {
    _BAD_WORD: "unexpected {word!r}",
    _BAD_NUMBER: "a vertex needs three finite numbers, but has {word!r}",
    _BAD_CORNER_COUNT: "a facet does not have exactly three vertices",
    _CUT_SHORT: "the file is truncated in the middle of a facet",
}


def starts_as_text(data: bytearray) -> bool:
    return _START.match(data) is not None


def parse_text(data: bytearray, name: str) -> tuple[Floats, list[tuple[str, int]]]:
    """The triangles, and the (name, triangle count) of each solid."""
    text = np.frombuffer(data, np.uint8)
    # Only the part of these that gets written takes up memory.
    coordinates = np.empty(9 * (len(data) // _SHORTEST_FACET + 1))
    # Where each number starts that the scan left as NaN, because one multiplication would not round it right.
    hard_starts = np.empty(len(coordinates), np.int64)
    state = np.array([3 * data.startswith(b"\xef\xbb\xbf"), 0, 0, 0])  # Position, triangles, hard numbers, commas.
    solids: list[tuple[str, int]] = []
    solid, counted, is_open = "", 0, False
    while True:
        outcome = _scan(text, state, coordinates, hard_starts)
        position, count, hard_count, commas = state.tolist()
        if outcome in _FAULTS:
            raise _fault(data, name, position, outcome)
        solids.append((solid, count - counted))
        if outcome == _AT_END:
            is_open = is_open or count > counted
            break
        line = re.compile(rb"[^\r\n]*").match(data, position)
        assert line is not None
        solid, counted, is_open = (
            _decode(line[0]) if outcome == _AT_SOLID else "",
            count,
            outcome == _AT_SOLID,
        )
        state[0] = line.end()
    if is_open and count:
        progress.warn(f"{name} ends without 'endsolid'; check that its {count:,} triangles are the whole surface")

    if commas:
        progress.warn(f"{name}: took the commas in its numbers as decimal points; check the surface's size")

    coordinates = coordinates[: 9 * count]
    if hard_count:
        coordinates[np.isnan(coordinates)] = _parse_hard_numbers(data, name, hard_starts[:hard_count])
    return coordinates.reshape(-1, 3, 3), solids


def _parse_hard_numbers(data: bytearray, name: str, starts: Ints) -> Floats:
    """Numbers of valid syntax, through numpy's correctly rounded conversion."""
    text, numbers = np.frombuffer(data, np.uint8), []
    for batch in np.split(starts, range(2**18, len(starts), 2**18)):
        joined = np.empty(len(data), np.uint8)
        numbers.append(np.fromstring(joined[: _join_words(text, batch, joined)].tobytes(), sep=" "))
    values = np.concatenate(numbers)
    if not np.isfinite(values).all():
        raise _fault(data, name, int(starts[np.isfinite(values).argmin()]), _BAD_NUMBER)
    return values


def _decode(raw: bytes) -> str:
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")
    return text.replace("\0", " ").strip()


def _fault(data: bytearray, name: str, position: int, outcome: int) -> OctmeshError:
    line = 1 + max(data.count(b"\n", 0, position), data.count(b"\r", 0, position))
    word = b"".join(data[position : position + 40].split()[:1])
    if position + len(word) == len(data) and outcome != _BAD_CORNER_COUNT:
        outcome = _CUT_SHORT
    cause = _FAULTS[outcome].format(word=_decode(word))
    return OctmeshError(f"{name}, line {line:,}: {cause}; repair the file or export it again")


@helper
def _skip_space(text: Bytes, position: int) -> int:
    while position < len(text) and (text[unsigned(position)] == 32 or 9 <= text[unsigned(position)] <= 13):
        position += 1
    return position


@helper
def _read_word(text: Bytes, position: int) -> tuple[int, int]:
    """A word of up to eight letters, in lower case, as a number (0 if longer), and where it ends."""
    word, stop = 0, position
    while stop < len(text) and text[unsigned(stop)] > 32:
        word = word << 8 | text[unsigned(stop)] | 32
        stop += 1
    return (word if stop - position <= 8 else 0), stop


@helper
def _read_digits(text: Bytes, position: int, value: int) -> tuple[int, int]:
    """Append digits to `value`, which stops growing once float64 cannot hold it exactly."""
    while position < len(text) and 48 <= text[unsigned(position)] <= 57:
        value = min(value * 10 + text[unsigned(position)] - 48, 2**54)
        position += 1
    return value, position


@helper
def _next_is(text: Bytes, position: int, character: int) -> int:
    return int(position < len(text) and text[unsigned(position)] == character)


@helper
def _read_number(text: Bytes, position: int, state: Ints) -> tuple[float, int]:
    """A number and where it ends, or −1 for the end if it is none. NaN stands for a hard number."""
    negative = _next_is(text, position, 45)
    start = position + (negative | _next_is(text, position, 43))
    mantissa, position = _read_digits(text, start, 0)
    digits, exponent = position - start, 0
    has_comma = _next_is(text, position, 44)
    if _next_is(text, position, 46) | has_comma:
        start = position + 1
        mantissa, position = _read_digits(text, start, mantissa)
        state[3] += has_comma & int(position > start)
        digits, exponent = digits + position - start, start - position
    if digits and position < len(text) and 100 <= text[unsigned(position)] | 32 <= 101:  # d or e
        downward = _next_is(text, position + 1, 45)
        start = position + 1 + (downward | _next_is(text, position + 1, 43))
        power, position = _read_digits(text, start, 0)
        digits, exponent = position - start, exponent + (-power if downward else power)
    if digits == 0 or (position < len(text) and text[unsigned(position)] > 32):
        return 0.0, -1
    if mantissa > 2**53 or abs(exponent) >= len(_POWERS_OF_TEN):
        return np.nan, position
    # Both factors are exact, so the one rounding of their product or quotient is the right one.
    scale = _POWERS_OF_TEN[abs(exponent)]
    value = mantissa * scale if exponent >= 0 else mantissa / scale
    return (-value if negative else value), position


@helper
def _is_remark(text: Bytes, previous_end: int, position: int, word: int) -> bool:
    """Whether a word is no keyword and no number, and is on the same line as the one before."""
    for between in range(previous_end, position):
        if text[between] == 10 or text[between] == 13:
            return False
    return text[position] > 57 and word not in (_SOLID, _ENDSOLID, _FACET, _ENDFACET, _VERTEX, _OUTER, _LOOP, _ENDLOOP)


@kernel
def _scan(text: Bytes, state: Ints, coordinates: Floats, hard_starts: Ints) -> int:
    """Read facets from state[0] on, up to the next line that opens or closes a solid, or up to a fault."""
    position = state[0]
    corners = -1  # Outside a facet.
    in_normal = may_remark = False
    while True:
        previous_end = position
        state[0] = position = _skip_space(text, position)
        if position == len(text):
            return _AT_END if corners < 0 else _CUT_SHORT
        word, stop = _read_word(text, position)
        if word == _END:
            second = _skip_space(text, stop)
            word, stop = _read_word(text, second)
            word |= _END << 8 * min(stop - second, 5)
        if may_remark and _is_remark(text, previous_end, position, word):
            position = stop
            continue
        may_remark = word in (_LOOP, _ENDLOOP, _ENDFACET)
        if corners < 0:
            if word in (_SOLID, _ENDSOLID):
                state[0] = stop
                return _AT_SOLID if word == _SOLID else _AT_ENDSOLID
            if word != _FACET:
                return _BAD_WORD
            corners, in_normal = 0, True
        elif word == _VERTEX:
            if corners == 3:
                return _BAD_CORNER_COUNT
            for axis in range(3):
                state[0] = position = _skip_space(text, stop)
                value, stop = _read_number(text, position, state)
                if stop < 0:
                    return _BAD_NUMBER
                coordinates[9 * state[1] + 3 * corners + axis] = value
                if np.isnan(value):
                    hard_starts[state[2]] = position
                    state[2] += 1
            corners, in_normal = corners + 1, False
        elif word == _ENDFACET:
            if corners != 3:
                return _BAD_CORNER_COUNT
            corners = -1
            state[1] += 1
        elif word in (_OUTER, _LOOP, _ENDLOOP):
            in_normal = False
        elif not in_normal or stop == position or word in (_FACET, _SOLID, _ENDSOLID):
            return _BAD_WORD
        position = stop


@kernel
def _join_words(text: Bytes, starts: Ints, joined: Bytes) -> int:
    size = 0
    for start in starts:
        for position in range(start, _read_word(text, start)[1]):
            joined[size] = 46 if text[position] == 44 else 101 if text[position] | 32 == 100 else text[position]
            size += 1
        joined[size] = 32
        size += 1
    return size
