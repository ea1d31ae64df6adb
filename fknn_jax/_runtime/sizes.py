"""Standard sizes to which arrays are padded, so that different data sets share compiled programs.

JAX compiles a program for each new shape. Fewer sizes mean less compilation, but more wasted work
and memory.
"""

BLOCK = 64
"""The number of cases that the neighbour search handles together, and the unit of padding.

A larger value wastes more work on padding and needs more memory; a smaller one needs more calls.
"""
MAX_SINGLE_QUERIES = 2
"""The largest number of new cases whose neighbours are searched one case at a time.

More cases are padded to a batch of `BLOCK` cases, which wastes work on the padding but needs fewer
calls.
"""
MAX_TILED_CASES = 512
"""The largest number of training cases for which arrays are padded to fixed shapes.

Data sets up to this size share the compiled programs of the neighbour search and the logit solver.
A larger value would spare more data sets a compilation, but would enlarge the padded arrays of
every small fit.
"""
STANDARD_LENGTH = 1024
"""The standard padded length of a curve, so that curves up to this length share compiled programs.

A larger value would spare longer curves a compilation, but would pad short curves more.
"""
BATCH = 512
"""The number of cases whose nearest neighbours are found per compiled call, in large data sets.

It applies when neighbours are sought only in a subsample of the training cases. Larger batches need
more memory and padding; smaller ones need more calls.
"""
QUERIES_IN_MEMORY = 16 * BATCH
"""The number of cases that are preprocessed and held in memory at once to find their neighbours.

A larger value needs more memory; a smaller one repeats the setup of the search more often.
"""
MAX_LOG_ODDS = 16
"""The number of log odds (classes minus one) to which small logit problems are padded.

The padding lets them share one compiled solver, and problems with more classes need their own. A
larger value would add padded coefficients to every small fit.
"""


def round_up(size: int, step: int) -> int:
    """The smallest multiple of `step` that is at least `size`."""
    return (size + step - 1) // step * step


def tight_padded_size(size: int) -> int:
    """Round `size` up to a nearby standard size, for work whose cost grows with the padding.

    The standard sizes are multiples of `BLOCK`, with at most eight of them between two powers of
    two.
    """
    return round_up(size, max(BLOCK, 2 ** (size.bit_length() - 4)))


def loose_padded_size(size: int) -> int:
    """Round `size` up to one of very few standard sizes, for work in which padding costs little.

    The sizes are `BLOCK`, `STANDARD_LENGTH`, and beyond that two for each doubling. They suit cheap
    steps, and loops that stop before the padding.
    """
    if size <= STANDARD_LENGTH:
        return BLOCK if size <= BLOCK else STANDARD_LENGTH
    return round_up(size, 2 ** (size.bit_length() - 2))


def joint_padded_size(size: int) -> int:
    """Round an array length up to a standard size, for a distance that combines several channels.

    The sizes are 64, 256, 1024 and then two per doubling. They are closer together than
    for a single curve, because the cost of padding is paid for every channel.
    """
    return min(loose_padded_size(size), padded_size(size, BLOCK, 4))


def channel_slots(count: int) -> int:
    """Round a number of channels up to 4, 8, 16, 32 or a multiple of 64.

    Distances on similar numbers of channels then share one compiled program.
    """
    return padded_size(count, 4) if count <= BLOCK else round_up(count, BLOCK)


def padded_size(size: int, first: int, factor: int = 2) -> int:
    """The smallest of `first`, `first · factor`, `first · factor²`, … that is at least `size`."""
    return first if size <= first else padded_size(size, first * factor, factor)
