"""From expected copies to whole ones. Twin: kernels/branch.cuh.

One uniform offsets the running sum of the expected copies, and each chain takes the integers
that its share covers. So every chain keeps its exact mean, and the total varies by less than one.
"""

import numpy as np

from gpu_raresim._backends.contract import COPY_BITS, ONE_COPY, Counts, Floats
from gpu_raresim._backends.numpy.segments import Segments, sums_before
from gpu_raresim._numerics.philox import Words


def cut_to_fit(copies: Counts, room: Counts, segments: Segments) -> tuple[Counts, Counts]:
    """Shrink what each chain asks beyond one copy, until at most `room` chains can result.

    No chain is killed for lack of room. Returns the copies, and 1 for each replication cut.
    """
    total = segments.sums(copies)
    capped = total > room * ONE_COPY
    if capped.any():
        first = np.minimum(copies, ONE_COPY)
        base = segments.sums(first)
        share = (room * ONE_COPY - base) / np.maximum(total - base, 1) * (1 - 2.0**-40)
        extra = (copies - first) * segments.spread(np.where(capped, share, 1.0))
        copies = first + extra.astype(np.int64)
    return copies, capped.astype(np.int64)


def offspring(copies: Counts, offsets: Words, segments: Segments) -> Counts:
    """The number of copies of each chain."""
    upper = _running(copies, segments) + segments.spread(offsets >> (64 - COPY_BITS)).view(np.int64)
    return (upper >> COPY_BITS) - ((upper - copies) >> COPY_BITS)


def held_offspring(
    copies: Counts, goal: Counts, offsets: Words, segments: Segments
) -> tuple[Counts, Floats]:
    """Exactly `goal` copies in all, in proportion; and the factor that this owes to the weights."""
    total = segments.sums(copies)
    ratio = segments.spread(goal / np.maximum(total, 1))
    offset = segments.spread((offsets >> 11) * 2.0**-53)
    most, end = segments.spread(goal), segments.spread(np.maximum(total, 1))

    def bound(running: Counts) -> Counts:
        covered = np.minimum((running * ratio + offset).astype(np.int64), most)
        return np.where(running == end, most, covered)

    running = _running(copies, segments)
    factor = np.where(total > 0, total / (goal * float(ONE_COPY)), 1.0)
    return bound(running) - bound(running - copies), factor


def _running(copies: Counts, segments: Segments) -> Counts:
    running = sums_before(copies)
    return running[1:] - segments.spread(running[segments.starts])
