"""What the kernels' callers and their launch agree on."""

from typing import NamedTuple

# With their right side, the offers of a round take a lane each.
MOST_OFFERED = 31


class Buffer(NamedTuple):
    """An array in a device's memory."""

    address: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]  # in entries
    itemsize: int
