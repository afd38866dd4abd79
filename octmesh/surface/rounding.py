"""How far a file's coordinates may be from those of the model, judged by the numbers themselves.

The answer depends on all the numbers and not on their order, so a saved or shuffled surface gets the same one.
"""

from collections.abc import Callable

import numpy as np

from octmesh.base.arrays import Bools, Floats

_FLOAT32 = 2.0**-24
# C's %g writes 6 digits and %e writes 7. Up to 9 are how a float32 is written in full.
_DIGITS, _FLOAT32_DIGITS = (6, 7), 9
# Numbers with no more decimals than this may be typed or lie on a grid, and are taken as exact.
_DECIMALS = 6
_SAMPLES = 256


def rounding_of(triangles: Floats) -> Floats:
    """For each triangle and axis, half a step of the numbers in which it was written. That is 0 if they are exact."""
    values = triangles.ravel()
    sample = values[:: max(len(values) // _SAMPLES, 1)]

    def holds_for_all(test: Callable[..., Bools], *arguments: int) -> bool:
        return bool(test(sample, *arguments).all() and test(values, *arguments).all())

    with np.errstate(all="ignore"):
        digits = next((count for count in _DIGITS if holds_for_all(_have_digits, count)), None)
        is_exact = holds_for_all(_have_decimals, _DECIMALS)
        if is_exact or not (digits or holds_for_all(_are_float32) or holds_for_all(_have_digits, _FLOAT32_DIGITS)):
            return np.zeros((len(triangles), 3))
        a, b, c = triangles.swapaxes(0, 1)
        highest, lowest = np.maximum(np.maximum(a, b), c), np.minimum(np.minimum(a, b), c)
        magnitudes = np.maximum(highest, -lowest)
        # A coordinate near 0 has the noise of the sums that gave it, which is that of the triangle's size.
        sizes = np.maximum.reduce((highest - lowest).T)
        rounding = _FLOAT32 * np.maximum(magnitudes, sizes[:, None])
        if digits:
            rounding = np.maximum(rounding, 5 * 10.0 ** (np.floor(np.log10(magnitudes)) - digits))
    return rounding


def _are_float32(values: Floats) -> Bools:
    return values.astype(np.float32) == values


def _have_decimals(values: Floats, count: int | Floats) -> Bools:
    shifted = values * 10.0**count
    return (values == 0) | (np.abs(shifted - np.rint(shifted)) <= 2.0**-49 * np.abs(shifted))


def _have_digits(values: Floats, count: int) -> Bools:
    return _have_decimals(values, count - 1 - np.floor(np.log10(np.abs(values))))
