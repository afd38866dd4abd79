"""Space-filling curves as tables: (state, digit) → (child, next state).

A child is named by its Morton digit, which says where it lies in its parent. Keys along a curve give
order and ancestry; turned into Morton keys, they give positions and neighbours.
"""

import functools
from dataclasses import dataclass

import numpy as np

from octmesh.base.arrays import Bytes, Keys, Levels
from octmesh.base.choices import one_of
from octmesh.base.jit import kernel
from octmesh.keys.layout import DIGIT_SHIFT, DIGIT_WORD, digit_at


@dataclass(frozen=True, eq=False)
class Curve:
    name: str
    child: Bytes
    next_state: Bytes

    @functools.cached_property
    def is_morton(self) -> bool:
        return bool((self.child == np.arange(self.child.shape[1])).all())

    def to_morton(self, keys: Keys, levels: Levels, start_states: Bytes) -> Keys:
        """Morton keys of cells that are keyed along this curve, given their trees' start states."""
        return keys if self.is_morton else translated(keys, levels, start_states, self.child, self.next_state)

    def from_morton(self, keys: Keys, levels: Levels, start_states: Bytes) -> Keys:
        if self.is_morton:
            return keys
        digit = np.argsort(self.child, axis=1).astype(np.uint8)
        return translated(keys, levels, start_states, digit, np.take_along_axis(self.next_state, digit, 1))


def translated(keys: Keys, levels: Levels, states: Bytes, digit: Bytes, next_state: Bytes) -> Keys:
    """Rewrite each key's digits from the top, by tables indexed [state, digit]."""
    out = np.zeros_like(keys)
    _run_automaton(keys, levels, states, digit, next_state, digit.shape[1].bit_length() - 1, out)
    return out


@functools.cache
def morton(dimension: int) -> Curve:
    children = np.arange(2**dimension, dtype=np.uint8)[None]
    return Curve("morton", children, np.zeros_like(children))


_CURVES = {"morton": morton}


def curve_named(name: object, dimension: int) -> Curve:
    return _CURVES[one_of("curve", name, _CURVES)](dimension)


@kernel
def _run_automaton(
    keys: Keys, levels: Levels, states: Bytes, output: Bytes, next_state: Bytes, dimension: int, out: Keys
) -> None:
    for cell in range(len(keys)):
        state = states[cell]
        for level in range(1, levels[cell] + 1):
            digit = digit_at(keys, cell, level, dimension)
            written = np.int64(output[state, digit]) << DIGIT_SHIFT[dimension, level]
            out[cell, DIGIT_WORD[dimension, level]] |= np.uint64(written)
            state = next_state[state, digit]
