"""The search for mass that a method starves, which no statistic of its own replications can show.

The method and some weighted ensembles record the paths that pay. Where an ensemble finds mass that
the method lacks, it is aimed at those paths and runs again; and if the mass is real, it takes
them over.
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gpu_raresim._engine import Floats
from gpu_raresim._learning.attempts import attempt
from gpu_raresim._learning.budgets import frugality
from gpu_raresim._learning.comparing import Comparison, Paths, compare, is_measured
from gpu_raresim._learning.ensembles import Ensembles, Run
from gpu_raresim._learning.evidence import NOTHING, Evidence, lower_bounds
from gpu_raresim._learning.goal import Goal
from gpu_raresim._learning.penalties import unmeasured
from gpu_raresim._learning.trials import REPLICATIONS, Trial
from gpu_raresim._methods import Direct, WeightedEnsemble
from gpu_raresim._methods.supplemented import Supplemented
from gpu_raresim._pilots import Pilot
from gpu_raresim._results import Summary
from gpu_raresim._simulation import Setup, Simulator
from gpu_raresim._simulation.doubt import Doubt
from gpu_raresim._simulation.flow import Flow
from gpu_raresim._simulation.law import quantity
from gpu_raresim._simulation.spreading import paying_once
from gpu_raresim._simulation.strata import Restricted, Stratum

# Budgets.
_AIMED_RUNS = 2
"""After so many, a slight suspicion is dropped. One that is proved needs only the first, which
tunes the ensemble that takes those paths. The later ones are twice as large."""
_SHARES = 1 / 16, 4.0
"""The ensemble's chains for each of the method's."""

# Thresholds.
_MATERIAL = 0.5
"""Mass below this share of the job's standard error is left alone."""
_SLIGHT, _SECOND_LOOK = 0.05, 3
"""Among many tails, a method may lack so small a share by chance, so it gets a larger look."""
_SURE, _SLACK = 5.0, 0.01
"""An estimate hardly ever overshoots by so many standard errors and this share of itself."""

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
    is_measured: bool  # well enough that the ensemble can take those paths over

    @property
    def fault(self) -> str:
        if not self.is_measured:
            return (
                "hardly ever samples some paths that add to the answer, and no pilot met them "
                "often enough to say how much."
            )
        return (
            f"hardly ever samples some paths that add about {100 * self.ratio:.2g}% to the "
            "answer, as a weighted ensemble found."
        )


class _Suspicion(NamedTuple):
    """What one run of the ensemble shows of a method."""

    run: Run
    own: Paths
    other: Paths
    found: Comparison
    is_penalty: bool = False  # whose size is unknown

    @property
    def masses(self) -> Floats:
        return self.other.masses(self.found.inside)

    @property
    def missing(self) -> float:
        return float(self.found.missing.mean())

    @property
    def holds(self) -> bool:
        """Whether it may not be dropped for want of a proof."""
        steady = np.minimum(self.found.missing, np.quantile(self.found.missing, 0.8)).mean()
        return self.found.proved or self.found.is_unvisited or bool(steady > _SLIGHT)

    @property
    def strength(self) -> tuple[bool, bool, float]:
        return self.holds, self.found.proved, float(np.quantile(self.masses, 0.6))


class Search:
    """For one problem. The ensemble's runs serve every method that is examined.

    Where the goal has an `excess`, a path also counts by how far its score ends above the target.
    """

    def __init__(self, pilot: Pilot, goal: Goal) -> None:
        self._pilot, self._goal, self._excess = pilot, goal, goal.excess
        self._ensembles = Ensembles(pilot, goal)
        self._process, self._aimed = self._ensembles.process, 0
        self._runs: list[Run] | None = None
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
        if self._runs is None:
            length = trial.steps / chains / trial.method._replays
            self._runs = self._ensembles.first(log_size, length)
            self.doubt = INFINITE if self._ensembles.is_endless else self.doubt
        if not self._runs:
            return None
        recorder = self._recorder(trial, log_size)
        recorded = self._pilot.simulate(recorder, REPLICATIONS)
        material = _MATERIAL * self._goal.error(error / gain**0.5, chains)
        while worst := self._worst(Paths.of(recorded, log_size), log_size, material):
            if worst.missing < _SLIGHT and len(recorded) == REPLICATIONS:
                recorded += self._pilot.simulate(recorder, _SECOND_LOOK * REPLICATIONS)
            elif self._aimed < (aims if worst.found.proved else _AIMED_RUNS + worst.is_penalty):
                self._aim(worst, log_size)
            elif worst.holds:
                return self._mended(trial, worst, log_size, error * chains**0.5)
            else:
                break
        return None

    def _worst(self, own: Paths | None, log_size: float, material: float) -> _Suspicion | None:
        if not own:
            return None
        own, suspicions = own.without_flukes(), list[_Suspicion]()
        runs = [(run, x) for run in self._runs or () if (x := Paths.of(run.found, log_size))]
        for run, other in runs:
            staked = self._staked(own, other)
            found = compare(self._process, *staked, material)
            _log.debug("gpu-raresim: the search suspects %s.", found.stratum.bounds or "nothing")
            suspicions += [_Suspicion(run, *staked, found)] * bool(found.stratum.bounds)
        if not any(suspicion.holds for suspicion in suspicions):
            suspicions += self._penalties(own, runs, log_size)
        return max(suspicions, key=lambda suspicion: suspicion.strength, default=None)

    def _penalties(
        self, own: Paths, runs: list[tuple[Run, Paths]], log_size: float
    ) -> Iterator[_Suspicion]:
        others = [other for _, other in runs]
        if bounds := attempt(lambda: tuple(unmeasured(self._process, own, others, log_size))):
            _log.debug("gpu-raresim: no ensemble has measured %s.", bounds)
            stratum = replace(Stratum.empty(self._process), bounds=bounds)
            for run, other in runs:
                if (inside := stratum.holds(self._process, other.chains)).any():
                    masses = other.masses(inside)
                    found = Comparison(stratum, inside, masses, proved=False, is_unvisited=True)
                    yield _Suspicion(run, own, other, found, is_penalty=True)

    def _aim(self, suspicion: _Suspicion, log_size: float) -> None:
        """The new run takes the place of the old, unless it loses paths that are surely there."""
        run, _, other, found, _ = suspicion
        factor = 2 if self._aimed else 1
        new = attempt(partial(self._ensembles.aimed, run, other, found.inside, log_size, factor))
        self._aimed += 1
        if not (new and self._runs and (paths := Paths.of(new.found, log_size))):
            return
        masses = paths.masses(found.stratum.holds(self._process, paths.chains))
        keeps = found.is_unvisited and not is_measured(masses)
        self._runs = [new, *(own for own in self._runs if keeps or own is not run)]

    def _recorder(self, trial: Trial, log_size: float) -> Simulator:
        process = Restricted(self._pilot.process(trial.method._biasing), inside=False)
        kept, length = self._ensembles.kept, max(trial.steps / trial.n / REPLICATIONS, 1)
        n = min(self._ensembles.size(length) // 2, kept)
        n = n if trial.method._suits_any_n else trial.n
        setup = Setup(process, trial.points, n, 2 * kept)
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

    def _mended(self, trial: Trial, worst: _Suspicion, log_size: float, spread: float) -> Starved:
        """`spread` is the relative deviation of one of the method's chains."""
        (run, own, other, found, _), masses, stratum = worst, worst.masses, worst.found.stratum
        _log.debug("gpu-raresim: %s starves %s: %.3g.", trial.method._name, stratum, worst.missing)
        share = np.clip(masses.std() * run.n**0.5 / (spread + 1e-300), *_SHARES)
        ensemble = WeightedEnsemble(bins=run.bins)
        method = Supplemented(trial.method, stratum, ensemble, 2.0 ** round(math.log2(share)))
        evidence = NOTHING
        if not (self._excess or self._is_signed(own, other)):
            rest = own.masses(~stratum.holds(self._process, own.chains))
            evidence = _total(rest, masses, log_size)
        return Starved(
            method,
            2 ** int(math.log2(run.n / 2 / _SHARES[1])),
            worst.missing,
            evidence,
            other._replace(mass=other.mass * found.inside),
            bool(is_measured(masses)) and not worst.is_penalty,
        )

    def _is_signed(self, *found: Paths) -> bool:
        paid = np.concatenate([np.ravel(self._process.paid(paths.chains)) for paths in found])
        return bool(paid.min() < 0 < paid.max())


def _total(rest: Floats, starved: Floats, log_unit: float) -> Evidence:
    least = (1 - _SLACK) * rest.mean() - _SURE * rest.std() / math.sqrt(len(rest))
    sums = rest.mean() + starved.mean(), max(least, 0.0) + float(lower_bounds(starved))
    return Evidence("a weighted ensemble", *(np.log(sums) + log_unit).tolist())
