"""Chains of several replications in one flat array."""

from typing import Any

import numpy as np

from gpu_raresim._backends.contract import Counts


def bit_length(values: Any) -> Counts:
    return np.frexp(values)[1].astype(np.int64)


class Segments:
    """Who owns each chain, when the replications lie one after another."""

    def __init__(self, counts: Counts) -> None:
        self.counts = counts
        self.ends = np.cumsum(counts)
        self.starts = self.ends - counts
        self.owner = np.repeat(np.arange(len(counts)), counts)
        self.rank = np.arange(len(self.owner)) - self.spread(self.starts)
        self.rank_bits = bit_length(np.maximum(counts - 1, 0))

    def spread(self, values: Any) -> Any:
        """From one value per replication to one per chain."""
        return np.repeat(values, self.counts, axis=0)

    def sums(self, values: Any) -> Counts:
        """The sum of an integer array over each replication."""
        running = np.concatenate(([0], np.cumsum(values)))
        return running[self.ends] - running[self.starts]
