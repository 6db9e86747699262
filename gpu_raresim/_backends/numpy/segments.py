"""Chains of several replications in one flat array."""

from typing import Any

import numpy as np

from gpu_raresim._backends.contract import Counts


def bit_length(values: Any) -> Counts:
    return np.frexp(values)[1].astype(np.int64)


def sums_before(values: np.ndarray) -> Counts:
    """For each place in an integer array, and for its end, the sum of what lies before it."""
    running = np.zeros(len(values) + 1, np.int64)
    values.cumsum(out=running[1:])
    return running


class Segments:
    """Who owns each chain, when the replications lie one after another."""

    def __init__(self, counts: Counts) -> None:
        self.counts = counts
        self.ends = counts.cumsum()
        self.starts = self.ends - counts
        self.owner = np.arange(len(counts)).repeat(counts)
        self.rank = np.arange(len(self.owner)) - self.spread(self.starts)
        self.rank_bits = bit_length(np.maximum(counts - 1, 0))

    def spread(self, values: np.ndarray) -> Any:
        """From one value per replication to one per chain."""
        return values.repeat(self.counts, axis=0)

    def sums(self, values: np.ndarray) -> Counts:
        """The sum of an integer array over each replication."""
        running = sums_before(values)
        return running[self.ends] - running[self.starts]
