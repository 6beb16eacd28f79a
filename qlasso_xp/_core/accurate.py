"""A matrix product whose terms may cancel."""

from qlasso_backends import Array, Backend

# Its error is about this share of a plain product's, if all entries are near their peaks.
GAIN = 2.0**-18


def product(backend: Backend, left: Array, right: Array, *, exact: bool) -> Array:
    """Multiply in float64; if `exact`, with some twenty more bits.

    The leading bits of each row and column are multiplied apart, which leaves no rounding error in
    the part where the terms cancel.
    """
    if not exact or 0 in (*left.shape, *right.shape):
        return left @ right
    xp = backend.xp
    bits = (50 - left.shape[-1].bit_length()) // 2

    def leading(matrix: Array, axis: int) -> Array:
        peak = xp.max(xp.abs(matrix), axis=axis, keepdims=True)
        unit = backend.power_of_two(xp.where(peak > 1e-250, peak, 1.0)) * 2.0**-bits
        return xp.round(matrix / unit) * unit

    high_left = leading(left, -1)
    high_right = leading(right, -2)
    return high_left @ high_right + (high_left @ (right - high_right) + (left - high_left) @ right)
