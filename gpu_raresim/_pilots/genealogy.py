"""A weighted ensemble whose family tree is kept. The engine steps, and the host resamples."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpu_raresim._dynamics import Process
from gpu_raresim._engine import Ensemble, Floats
from gpu_raresim._engine.recorder import Table, record
from gpu_raresim._numerics import wide
from gpu_raresim._simulation import Replication
from gpu_raresim._simulation.flow import Flow


class Generation(NamedTuple):
    """One stretch of steps. Weights are logs of the probability that a chain stands for."""

    step: int  # at its end
    picked: np.ndarray  # for each starting chain, its row among the live ones of the last stretch
    log_starts: Floats
    live: Table
    log_live: Floats
    arrived: Table
    log_arrived: Floats  # times the size of what they paid
    log_found: float  # the sum of that over all stretches so far


class Shares(NamedTuple):
    """How chains go on: copies in proportion to `shares`, picked evenly in the order of `key`."""

    shares: Floats
    key: Any
    stride: int
    columns: Table  # to set in the copies; a "weight" is the one that the flow's rule sees


class Resampler(Protocol):
    def __call__(
        self, chains: Table, log_weights: Floats, step: int, found: float
    ) -> Shares | None:
        """None ends the run. `found` is the last `log_found`."""


class Genealogy:
    """Simulates one replication of n chains, and keeps its `generations`."""

    def __init__(self, flow: Flow, n: int, resampler: Resampler) -> None:
        self._flow, self._n, self._resampler = flow, n, resampler
        self.shape, self.programs = flow.shape, flow.programs
        self.generations: list[Generation] = []

    @property
    def log_found(self) -> float:
        return self.generations[-1].log_found if self.generations else -math.inf

    def simulate(self, ensemble: Ensemble) -> list[Replication]:
        for generation in self._grown(ensemble):
            self.generations.append(generation)
        return [Replication(0.0, -math.inf, int(ensemble.steps[0]))]

    def _grown(self, ensemble: Ensemble) -> Iterator[Generation]:
        rng, (program,) = np.random.default_rng(int(ensemble.streams(1)[0])), self.programs
        start = self._flow.start
        chains = {name: np.full(1, start.get(name, 0), t) for name, t in program.columns.items()}
        log_weights, step, found = np.zeros(1), 0, -math.inf
        while len(log_weights) and (how := self._resampler(chains, log_weights, step, found)):
            order = np.argsort(np.broadcast_to(how.key, len(log_weights)), kind="stable")
            picked = order[systematic(how.shares[order], self._n, rng)]
            log_starts = log_weights[picked] - np.log(
                how.shares[picked] * self._n / how.shares.sum()
            )
            columns = chains | {"weight": np.full(len(order), wide.ONE)} | how.columns
            starts = {name: np.broadcast_to(x, len(order))[picked] for name, x in columns.items()}
            stretch = record(ensemble, program, starts, step, step := step + how.stride)
            units = log_starts - wide.log(starts["weight"])
            log_weights, log_arrived = (wide.log(x["weight"]) + units[x["root"]] for x in stretch)
            chains, found = stretch.live, float(np.logaddexp.reduce(np.append(log_arrived, found)))
            yield Generation(
                step, picked, log_starts, chains, log_weights, stretch.arrived, log_arrived, found
            )


def stride_for(process: Process, chains: Table, step: int) -> int:
    """The steps to the next resampling: few near the start, and just before payment opens."""
    if process.form.opens and (now := float(np.median(process.now(chains)))) > 0:
        step = min(step, int(abs(process.form.opens - now) * step / now))
    return 1 + min(step // 16, process.step_limit // 100)


def systematic(shares: Floats, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` indices, in rising order and in proportion to the shares."""
    running = np.cumsum(shares)
    return np.searchsorted(running, (np.arange(count) + rng.random()) * (running[-1] / count))
