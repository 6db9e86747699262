"""The search for mass that a method starves, which no statistic of its own replications can show.

A weighted ensemble with tail draws rests on nothing that the method has learned. Both record the
paths that pay. Where the ensemble finds mass that the method lacks, it is aimed at those paths and
runs again; and if the mass is real, it takes them over.
"""

import logging
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from gpu_raresim._engine import Floats
from gpu_raresim._learning.attempts import attempt
from gpu_raresim._learning.budgets import frugality, step_work, thrift
from gpu_raresim._learning.comparing import Comparison, Paths, compare
from gpu_raresim._learning.evidence import NOTHING, Evidence, lower_bounds
from gpu_raresim._learning.goal import Goal
from gpu_raresim._learning.trials import REPLICATIONS, Trial
from gpu_raresim._methods import Direct, WeightedEnsemble
from gpu_raresim._methods.supplemented import Supplemented
from gpu_raresim._pilots import Pilot, binning
from gpu_raresim._points import Sobol
from gpu_raresim._results import Summary
from gpu_raresim._simulation import Replication, Setup, Simulator
from gpu_raresim._simulation.doubt import Doubt
from gpu_raresim._simulation.flow import Flow
from gpu_raresim._simulation.law import quantity
from gpu_raresim._simulation.spreading import DEEPEST, Bins, paying_once
from gpu_raresim._simulation.strata import Restricted
from gpu_raresim._simulation.tail_draws import FARTHEST, TailDraws

# Budgets.
_WORK, _SIZES, _NUMBERS_KEPT = 1.5e10, (128, 4096), 2e6
_AIMED_RUNS = 2
"""After so many, each twice as large as the last, a slight suspicion is dropped. One that
is proved needs only the first, which tunes the ensemble that takes those paths."""
_OVERRUN = 30
"""A run whose paths are this much longer than foreseen is given up."""
_SHARES = 1 / 16, 4.0
"""The ensemble's chains for each of the method's."""

# Thresholds.
_MATERIAL = 0.5
"""Mass below this share of the job's standard error is left alone."""
_SLIGHT, _SECOND_LOOK = 0.05, 3
"""Among many tails, a method may lack so small a share by chance, so it gets a larger look."""
_SURE, _SLACK = 5.0, 0.01
"""An estimate hardly ever overshoots by so many standard errors and this share of itself."""
_SHALLOWER = 6.5, 4.5
"""The reaches of tail draws for a model that fails beyond them."""
_EDGE, _AT_THE_EDGE = 0.8, 1e-3
"""If draws in the last fifth of the reach carry this share of a mean, more lies beyond."""

INFINITE = Doubt(
    "The mean seems to be infinite: ever rarer draws go on adding to it, as far as they could be "
    "followed. Ask for a tail probability or a quantile with rs.Tail, or cap the payoff."
)
_SHRUNK = Doubt(
    "The pilots were shrunk to fit the budget of calls, and may have missed a way to the target, "
    "so the value may be too low. Confirm it with other seeds, or allow a larger call_budget."
)
_UNSEARCHED = "could not be searched for what it misses, since some of its paths failed"
_log = logging.getLogger("gpu_raresim")


class Starved(NamedTuple):
    """What the search found, and the method that gives it its share."""

    method: Supplemented
    n: int  # at which its ensemble has as many chains as the search found enough
    ratio: float  # of the starved mass to all that the method found
    evidence: Evidence  # on the size of the whole answer
    paths: Paths  # of the ensemble, with no mass outside the stratum

    @property
    def fault(self) -> str:
        return (
            f"hardly ever samples some paths that add about {100 * self.ratio:.2g}% to the "
            "answer, as a weighted ensemble found."
        )


class _Run(NamedTuple):
    bins: Bins
    n: int
    found: list[Replication]


class Search:
    """For one problem. The ensemble's runs serve every method that is examined.

    Where the goal has an `excess`, a path also counts by how far its score ends above the target.
    """

    def __init__(self, pilot: Pilot, goal: Goal) -> None:
        self._pilot, self._goal, self._excess = pilot, goal, goal.excess
        self._process = Restricted(pilot.process(), inside=False)
        self._is_mean = goal.excess or bool(self._process.form.payoff)
        self._kept = max(int(_NUMBERS_KEPT / REPLICATIONS / len(self._process.columns)), 64)
        self._run: _Run | None = None
        self._length, self._aimed, self._is_explored = 0.0, 0, False
        self.doubt: Doubt | None = _SHRUNK if frugality(self._process) < 1 else None
        """What no method can mend."""

    def verdict(
        self, trial: Trial, gain: float = 1.0, *, aims: bool = True
    ) -> Starved | str | None:
        """What the method of this trial misses, or in words why that could not be searched."""
        failures: list[Exception] = []
        starved = attempt(partial(self.starved, trial, gain, aims=aims), failures)
        # The ensemble's own failures end only its run, so this one came from the method's paths.
        return f"{_UNSEARCHED}: {failures[0]}" if failures else starved

    def starved(self, trial: Trial, gain: float = 1.0, *, aims: bool = True) -> Starved | None:
        """What the method of this trial misses, if that would show beside the job's error.

        The job's sort lowers the variance by the factor `gain`. Unless it `aims`, a proof ends the
        search before the ensemble has been tuned for the starved paths.
        """
        if not (trial.found and (summary := Summary.of(trial.found)).scaled.any()):
            return None
        size, chains = np.abs(summary.scaled).mean(), trial.n * len(trial.found)
        log_size, error = math.log(size) + summary.log_unit, summary.stderr / size
        if not self._is_explored:
            length = trial.steps / chains / trial.method._replays
            self._length = float(np.clip(length, 1, self._process.step_limit))
            self._explore(log_size)
            self._is_explored = True  # not before, since time may run out
        if not self._run:
            return None
        recorder = self._recorder(trial, log_size)
        recorded = self._pilot.simulate(recorder, REPLICATIONS)
        own = Paths.of(recorded, log_size)
        while own and (other := Paths.of(self._run.found, log_size)):
            staked, other = self._staked(own.without_flukes(), other)
            found = compare(
                self._process,
                staked,
                other,
                _MATERIAL * self._goal.error(error / gain**0.5, chains),
            )
            _log.debug("gpu-raresim: the search suspects %s.", found.stratum.bounds or "nothing")
            is_slight = found.stratum.bounds and other.masses(found.inside).mean() < _SLIGHT
            if is_slight and len(recorded) == REPLICATIONS:
                recorded += self._pilot.simulate(recorder, _SECOND_LOOK * REPLICATIONS)
                own = Paths.of(recorded, log_size)
            elif found.stratum.bounds and self._aimed < (aims if found.proved else _AIMED_RUNS):
                self._run = attempt(partial(self._aimed_at, other, found, log_size)) or self._run
                self._aimed += 1
            elif found.proved or (found.stratum.bounds and _is_large(other.masses(found.inside))):
                return self._mended(trial, staked, other, found, log_size, error * chains**0.5)
            else:
                break
        return None

    def _size(self, length: float) -> int:
        work = _WORK * self._goal.effort / (REPLICATIONS * length * step_work(self._process))
        return int(np.clip(work, _SIZES[0] * thrift(self._process) ** 0.5, _SIZES[1]))

    def _explore(self, log_size: float) -> None:
        """The first run, with tail draws that reach as far as the answer needs."""
        depth = binning.depth_for(log_size, is_mean=self._is_mean)

        def reaching(reach: float) -> _Run | None:
            tails = TailDraws.within(reach, self._process.uniforms, self._pilot.axes)
            return attempt(partial(self._spread, log_size, depth, tails, 1))

        reaches = binning.reach_for(depth), *_SHALLOWER[: 2 * (not self._process.has_jumps)]
        self._run = next(filter(None, map(reaching, reaches)), None)
        while self._run and self._is_cut_short(self._run, log_size):
            reach = self._run.bins.tails.reach
            if reach >= FARTHEST or not (farther := reaching(min(2 * reach, FARTHEST))):
                self.doubt = INFINITE
                return
            self._run = farther

    def _is_cut_short(self, run: _Run, log_size: float) -> bool:
        if not (self._process.form.payoff and (found := Paths.of(run.found, log_size))):
            return False
        edge = found.masses(found.chains["rarest"] > (_EDGE * run.bins.tails.reach) ** 2 / 2)
        return bool(np.median(edge) > _AT_THE_EDGE * max(np.median(found.masses()), 1))

    def _aimed_at(self, other: Paths, found: Comparison, log_size: float) -> _Run:
        """A larger run, whose tail draws are those that the paths of the stratum took."""
        assert self._run
        masses = other.masses(found.inside)
        # Each replication has one vote, so that a single heavy path does not decide.
        weights = other.mass[found.inside] / masses[other.replication[found.inside]]
        cells = np.concatenate([other.chains[name][found.inside] for name in DEEPEST])
        even = TailDraws.within(
            self._run.bins.tails.reach, self._process.uniforms, self._pilot.axes
        )
        tails = even.refitted(cells, np.tile(np.nan_to_num(weights), len(DEEPEST)))
        log_size += math.log(max(masses.mean(), 1.0))
        depth = binning.depth_for(log_size, is_mean=self._is_mean)
        return self._spread(log_size, depth, tails, 2**self._aimed)

    def _spread(self, log_size: float, depth: float, tails: TailDraws, factor: int) -> _Run:
        most = REPLICATIONS * factor * self._size(self._length) // 4
        with self._pilot.meter.allowing(_OVERRUN * 4 * most * (self._length + 32)):
            placed = binning.place(
                self._pilot, log_size, self._length, depth, tails, min(most, _SIZES[1] // 2)
            )
            n = factor * self._size(max(placed.length, 1))
            setup = Setup(self._process, Sobol(), n, self._kept)
            simulator = WeightedEnsemble(bins=placed.bins)._simulator(setup)
            return _Run(placed.bins, n, self._pilot.simulate(simulator, REPLICATIONS))

    def _recorder(self, trial: Trial, log_size: float) -> Simulator:
        process = Restricted(self._pilot.process(trial.method._biasing), inside=False)
        n = min(self._size(max(trial.steps / trial.n / REPLICATIONS, 1)) // 2, self._kept)
        n = n if trial.method._suits_any_n else trial.n
        setup = Setup(process, trial.points, n, 2 * self._kept)
        if not isinstance(trial.method, Direct):
            return trial.method._simulator(setup)
        # A plain mean keeps no paths, so the same chains run as a flow.
        return Flow(setup if process.pays_once else paying_once(setup, math.exp(log_size)), None)

    def _staked(self, own: Paths, other: Paths) -> tuple[Paths, Paths]:
        if not self._excess:
            return own, other
        scores = [quantity(self._process, paths.chains) for paths in (own, other)]
        usual = np.average(scores[0] - (least := scores[0].min()), weights=own.mass) + 1e-300
        stakes = [(1 + np.clip((score - least) / usual, 0.0, 1e100)) / 2 for score in scores]
        return own._replace(mass=own.mass * stakes[0]), other._replace(mass=other.mass * stakes[1])

    def _mended(
        self,
        trial: Trial,
        own: Paths,
        other: Paths,
        found: Comparison,
        log_size: float,
        spread: float,
    ) -> Starved:
        """`spread` is the relative deviation of one of the method's chains."""
        assert self._run
        masses, stratum = other.masses(found.inside), found.stratum
        _log.debug("gpu-raresim: %s starves %s: %.3g.", trial.method._name, stratum, masses.mean())
        share = np.clip(masses.std() * self._run.n**0.5 / (spread + 1e-300), *_SHARES)
        ensemble = WeightedEnsemble(bins=self._run.bins)
        method = Supplemented(trial.method, stratum, ensemble, 2.0 ** round(math.log2(share)))
        evidence = NOTHING
        if not (self._excess or self._is_signed(own, other)):
            rest = own.masses(~stratum.holds(self._process, own.chains))
            evidence = _total(rest, masses, log_size)
        return Starved(
            method,
            2 ** int(math.log2(self._run.n / 2 / _SHARES[1])),
            float(masses.mean()),
            evidence,
            other._replace(mass=other.mass * found.inside),
        )

    def _is_signed(self, *found: Paths) -> bool:
        paid = np.concatenate([np.ravel(self._process.paid(paths.chains)) for paths in found])
        return bool(paid.min() < 0 < paid.max())


def _is_large(masses: Floats) -> bool:
    """Whether a mass that stays suspect is too large to be dropped for want of a proof."""
    return bool(np.minimum(masses, np.quantile(masses, 0.8)).mean() > _SLIGHT)


def _total(rest: Floats, starved: Floats, log_unit: float) -> Evidence:
    least = (1 - _SLACK) * rest.mean() - _SURE * rest.std() / math.sqrt(len(rest))
    sums = rest.mean() + starved.mean(), max(least, 0.0) + float(lower_bounds(starved))
    return Evidence("a weighted ensemble", *(np.log(sums) + log_unit).tolist())
