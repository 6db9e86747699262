"""Fitting the tilt of a step to a fit of log h, by trying single steps from given states."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_raresim._dynamics.jumps import quotient
from gpu_raresim._engine import Floats
from gpu_raresim._engine.recorder import Table
from gpu_raresim._learning.network import Network
from gpu_raresim._learning.proposals.network import LOG_FACTORS, tilts
from gpu_raresim._learning.sampling.successors import select
from gpu_raresim._learning.solving.committor import Committor
from gpu_raresim._learning.solving.descent import Trainer
from gpu_raresim._learning.solving.soap import Singles
from gpu_raresim._learning.solving.tree import rows_of
from gpu_raresim._pilots import Pilot
from gpu_raresim._pilots.stepping import Stepping

_STEPS, _RATES = 150, (1e-2, 2e-4)


class Tilting:
    """The tilt that follows a `value`, as that is being fitted."""

    def __init__(self, pilot: Pilot, value: Committor, rng: np.random.Generator) -> None:
        self._pilot, self._process, self._value, self._rng = pilot, pilot.process(), value, rng
        self._step = Stepping(pilot, by_jumps=True) if self._process.has_jumps else pilot.step
        unit = 2.0 if self._process.has_jumps else 1 / math.sqrt(self._process.uniforms)
        self._trainer = Trainer(value.sample, value.fields, tilts(self._process), unit, 0.0, rng)

    @property
    def network(self) -> Network:
        return self._trainer.network

    def learn(self, chains: Table) -> None:
        rows = rows_of(self._pilot, chains)
        x = self._trainer.standardised(rows)
        if self._process.has_jumps:
            self._factors(chains, x, self._value(rows))
        else:
            self._shifts(chains, x)

    def after(self, chains: Table, draws: Sequence[Any]) -> Floats:
        """log h after one step, with the model's own likelihood ratio."""
        moved = self._step(chains, draws)
        logs = self._value(rows_of(self._pilot, moved.chains))
        return np.where(moved.ended, np.log(abs(moved.paid)), logs) + np.log(moved.ratio)

    def _shifts(self, chains: Table, x: Singles) -> None:
        """Of two opposite draws around the shift, the better has the higher odds.

        If log h is linear in the scores, its gradient is the shift that forecasts those odds.
        """
        shifts = self._trainer(x)
        noise = self._rng.standard_normal(shifts.shape)
        up, down = (self.after(chains, list((shifts + e).T)) for e in (noise, -noise))
        halves = (up - down) / 2
        told = np.flatnonzero(~np.isnan(halves))
        base = np.einsum("ij,ij->i", shifts, noise)[told].astype(np.float32)
        odds, noise = np.tanh(halves[told] - base), noise[told].astype(np.float32)

        def slope(out: Singles, rows: np.ndarray) -> Floats:
            forecast = np.tanh(np.einsum("ij,ij->i", out, noise[rows]) - base[rows])
            return (forecast - odds[rows])[:, None] * noise[rows]

        if len(told):
            self._trainer.fit(x[told], slope, _STEPS, _RATES)

    def _factors(self, chains: Table, x: Singles, logs: Floats) -> None:
        """The factor on a jump's rate is h after it over h before it. Likely jumps count most."""
        rates = np.column_stack(np.broadcast_arrays(logs, *self._process.exits(chains).rates)[1:])
        tilted = rates * np.exp(np.clip(self._trainer(x), *LOG_FACTORS))
        odds = sum(
            quotient(each, each.sum(axis=1, keepdims=True)) for each in (rates, tilted, rates > 0)
        )
        running = np.cumsum(odds, axis=1)
        state = np.repeat(np.flatnonzero(running[:, -1] > 0), 2)
        if not len(state):
            return
        jump = (running[state] < self._rng.random((len(state), 1)) * running[state, -1:]).sum(
            axis=1
        )
        wanted = np.clip(self.after(select(chains, state), [jump]) - logs[state], *LOG_FACTORS)

        def slope(out: Singles, rows: np.ndarray) -> Singles:
            back, places = np.zeros_like(out), (np.arange(len(rows)), jump[rows])
            back[places] = np.clip(out[places] - wanted[rows], -1, 1)
            return back

        self._trainer.fit(x[state], slope, _STEPS, _RATES)
