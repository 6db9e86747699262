"""Fitting the tilt of a step to a fit of log h, by trying single steps from given states."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpu_raresim._dynamics import Transition
from gpu_raresim._dynamics.jumps import quotient
from gpu_raresim._engine import Floats
from gpu_raresim._engine.recorder import Table
from gpu_raresim._errors import TraceError
from gpu_raresim._learning.network import Network
from gpu_raresim._learning.proposals.network import LOG_FACTORS, tilts
from gpu_raresim._learning.sampling.successors import select
from gpu_raresim._learning.solving import linear
from gpu_raresim._learning.solving.committor import Committor
from gpu_raresim._learning.solving.descent import Trainer
from gpu_raresim._learning.solving.soap import Singles
from gpu_raresim._learning.solving.tree import rows_of
from gpu_raresim._numerics import vectors
from gpu_raresim._pilots import Pilot
from gpu_raresim._pilots.slopes import Slopes
from gpu_raresim._pilots.stepping import Stepping
from gpu_raresim._simulation.features import inputs
from gpu_raresim._simulation.tilted_jumps import Waits

_STEPS, _RATES = 150, (1e-2, 2e-4)
_JUMPS, _ANY_WAIT = 8, 0.4
"""About so many are tried from a state, and this share of them at any moment of the time left."""
_EVEN = 0.1
"""This part of a state's weight goes to all its jumps alike."""
_STEEP = 1e3
"""Only the direction of a steeper slope counts."""
_TOO_LOW = 3.0
"""A factor that is too low starves a way, so it may pull so many times as hard as one too high."""


class _Jumps(NamedTuple):
    """Jumps that were tried, each at once."""

    state: np.ndarray
    jump: np.ndarray
    times: Floats  # the chance that it was tried
    true: Floats  # its chance in the model,
    tilted: Floats  # under the tilt,
    even: Floats  # and if all that are possible are alike
    rate: Floats  # of all jumps of its state,
    pace: Floats  # and the same under the tilt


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

        If log h is linear in the scores, its gradient is the shift that forecasts those odds. One
        pair tells little of many scores, so what the derivative foresees is taken out of it, and
        put back as a mean over all pairs. The fit still sees a jump of h, which no derivative does.
        """
        shifts = self._trainer(x)
        noise = self._rng.standard_normal(shifts.shape)
        up, down = (self.after(chains, list((shifts + e).T)) for e in (noise, -noise))
        odds = np.tanh((up - down) / 2 - np.einsum("ij,ij->i", shifts, noise))
        if not len(told := np.flatnonzero(~np.isnan(odds))):
            return
        gaps = np.nan_to_num(self._gradients(chains, shifts) - shifts)[told].clip(-_STEEP, _STEEP)
        odds, noise, shifts = odds[told], noise[told], shifts[told]
        foreseen = np.tanh(np.einsum("ij,ij->i", gaps, noise))
        trust = np.clip(odds @ foreseen / (foreseen @ foreseen + 1e-9), 0, 1)
        wanted = trust * _mean_odds(gaps) + (odds - trust * foreseen)[:, None] * noise

        def slope(out: Singles, rows: np.ndarray) -> Floats:
            return _mean_odds(out - shifts[rows]) - wanted[rows]

        self._trainer.fit(x[told], slope, _STEPS, _RATES)

    def _gradients(self, chains: Table, scores: Floats) -> Floats:
        """Of log h after a step, by its scores. NaN where the step has no derivative."""
        if not self._slopes:
            return np.full(scores.shape, np.nan)
        rows = rows_of(self._pilot, self._step(chains, list(scores.T)).chains)
        return self._slopes(chains, scores, self._value.gradients(rows))

    @cached_property
    def _slopes(self) -> Slopes | None:
        process, forecasts = self._process, self._pilot.forecasts

        def linearised(moved: Transition, weights: Sequence[Any]) -> Any:
            log = vectors.inner(weights, inputs(process, moved.chain, forecasts))
            paid = abs(process.paid(moved.chain, moved.hit))
            log = np.where(moved.hit, np.log(paid), np.where(moved.lost, np.nan, log))
            return log if moved.ratio is None else log + np.log(moved.ratio)

        try:
            return Slopes(self._pilot, linearised, self._value.sample.shape[1])
        except TraceError:
            return None

    def ahead(self, chains: Table, rows: Floats) -> Floats:
        """The mean of h after the next jump, as a factor on the fit before it."""
        process, tried = self._process, self._jumps(chains, self._trainer.standardised(rows))
        starts, weights = select(chains, tried.state), tried.true / tried.times
        waits = np.zeros(len(weights))
        if limit := process.time_limit:
            law = Waits.of(limit, process.left(starts), tried.rate, tried.pace, _ANY_WAIT)
            waits = law.drawn(self._rng.random(len(weights)))
            weights /= law.density(waits)
        rises = self.after(starts, [tried.jump, waits]) - self._value(rows)[tried.state]
        return linear.sums(tried.state, np.nan_to_num(weights * np.exp(rises)), len(rows))

    def _jumps(self, chains: Table, x: Singles) -> _Jumps:
        rates = np.column_stack(
            np.broadcast_arrays(x[:, 0], *self._process.exits(chains).rates)[1:]
        )
        tilted = rates * np.exp(np.clip(self._trainer(x), *LOG_FACTORS))
        rate, pace = rates.sum(axis=1), tilted.sum(axis=1)
        true, tilted, even = (
            quotient(each, each.sum(axis=1, keepdims=True)) for each in (rates, tilted, rates > 0)
        )
        times = np.minimum((true + tilted + 2 * even) * (_JUMPS / 4), 1.0)
        state, jump = tried = np.nonzero(self._rng.random(times.shape) < times)
        chances = (each[tried] for each in (times, true, tilted, even))
        return _Jumps._make([state, jump, *chances, rate[state], pace[state]])

    def _factors(self, chains: Table, x: Singles, logs: Floats) -> None:
        """The factor on a jump's rate is h after it over h before it.

        A jump counts by its chance under that factor, or under the present one if that is more.
        """
        tried = self._jumps(chains, x)
        if not len(state := tried.state):
            return
        after = self.after(select(chains, state), [tried.jump, np.zeros(len(state))])
        wanted, weights = np.zeros((2, len(x), self.network.outputs), np.float32)
        wanted[state, tried.jump] = logs = np.clip(after - logs[state], *LOG_FACTORS)
        flows = tried.true * np.exp(logs) * tried.rate / tried.pace
        part = np.minimum(np.maximum(flows, tried.tilted), 1.0) + _EVEN * tried.even
        weights[state, tried.jump] = part / tried.times

        def slope(out: Singles, rows: np.ndarray) -> Singles:
            return weights[rows] * np.clip(out - wanted[rows], -_TOO_LOW, 1)

        self._trainer.fit(x, slope, _STEPS, _RATES)


def _mean_odds(gaps: Floats) -> Floats:
    """For each row, about the mean of tanh(gap . noise) times the normal noise."""
    return gaps / np.sqrt(1 + math.pi / 2 * np.einsum("ij,ij->i", gaps, gaps))[:, None]
