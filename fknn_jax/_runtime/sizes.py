"""The standard sizes to which arrays are padded, so that different data share their programs."""

BLOCK = 64
"""Cases are embedded and asked about in blocks of this many."""
FEW = 2
"""Up to this many queries are quicker one at a time than in a block."""
TILED = 512
LONG = 1024
"""Up to this many cases and points, programs do not depend on the size of the data at all."""
BATCH = 512
"""A sample of voters, and the cases that it votes on, are embedded this many at a time."""
RUN = 16 * BATCH
"""The queries whose views are held at once."""
STAGES = 16
"""The log odds that the shared solver has room for."""


def round_up(size: int, step: int) -> int:
    return -(-size // step) * step


def capacity(size: int) -> int:
    """A close fit, with eight sizes to an octave. For work that the padding would add to."""
    return round_up(size, max(BLOCK, 2 ** (size.bit_length() - 4)))


def loose_padded_size(size: int) -> int:
    """A loose fit. For cheap work, and for loops that stop where the data do."""
    if size <= LONG:
        return BLOCK if size <= BLOCK else LONG
    return round_up(size, 2 ** (size.bit_length() - 2))


def joint_padded_size(size: int) -> int:
    """A closer fit for joint members, in which each channel pays for the padding."""
    return min(loose_padded_size(size), padded_size(size, BLOCK, 4))


def channel_slots(count: int) -> int:
    """The padded number of channels in a joint member."""
    return padded_size(count, 4) if count <= BLOCK else round_up(count, BLOCK)


def padded_size(size: int, first: int, factor: int = 2) -> int:
    """The first of `first`, `first · factor`, … that holds `size`."""
    return first if size <= first else padded_size(size, first * factor, factor)
