"""What the guides of one problem share: its pilots, their budget, and what was found so far."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from gpu_raresim import _calls, _clock
from gpu_raresim._learning.attempts import attempt
from gpu_raresim._learning.budgets import frugality, thrift
from gpu_raresim._learning.evidence import NOTHING, Evidence
from gpu_raresim._learning.exploration import Exploration, explore
from gpu_raresim._learning.sampling import paths
from gpu_raresim._learning.sampling.successors import Chains, join, select
from gpu_raresim._learning.solving.tabulation import Tabulation, tabulate
from gpu_raresim._methods import Method, SubsetSimulation
from gpu_raresim._pilots import Pilot
from gpu_raresim._pilots.climbing import Climbed, Climbing
from gpu_raresim._simulation.replay import MOST_SCORES

T = TypeVar("T")
_STATES, _PATHS = 2**17, 256
_SHORT = 100
"""A climb runs whole paths some hundred times. For longer ones, other guides go first."""
_CLIMBS_SHARE = 1 / 3
_BELOW_THE_BEST = 8.0
"""A climb ends where the log of its probability is this far below what another has found."""
_MOST_PATH_WORK = 40_000
"""Steps times the numbers in each, up to which whole paths are followed on the host."""


class Relevant(NamedTuple):
    """States on the way to the target, and a rough answer."""

    chains: Chains
    log_answer: float


class Context:
    """`effort` scales the work of learning, and is 1 for a run of the default size."""

    def __init__(self, pilot: Pilot, effort: float, *, branches: bool) -> None:
        self.pilot, self.process = pilot, pilot.process()
        self.effort, self.branches = effort * thrift(self.process), branches
        self._states = int(
            min(_STATES * effort, _calls.account().left / 8 if self.process.black_box else math.inf)
        )
        self.rng = np.random.default_rng([pilot.seed, round(1000 * effort)])
        self.untried: Method | None = None
        """The most promising method so far, for when time runs out before its trial."""
        self.subsets: Method | None = None
        """Subset simulation as the `climbs` have tuned it."""
        self.failures: list[Exception] = []

    def affords(self, calls: float) -> bool:
        """Whether a black box may yet be called so often."""
        return not self.process.black_box or _calls.account().left >= calls

    def attempt(self, work: Callable[[], T]) -> T | None:
        return attempt(work, self.failures)

    @cached_property
    def exploration(self) -> Exploration | None:
        return self.attempt(lambda: explore(self.pilot))

    @cached_property
    def relevant(self) -> Relevant | None:
        """By the exploration; or else, where no single step shows the way, by the best climb."""
        if found := self.exploration:
            return Relevant(found.chains, found.log_answer)
        if not (climb := max(self.climbs, key=lambda climb: climb.log_mean, default=None)):
            return None
        picked = self.rng.permutation(len(climb.lengths))[:_PATHS]
        steps = enumerate(paths.states(self.pilot, climb.scores[:, :, picked]))
        return Relevant(
            join([select(chains, k < climb.lengths[picked]) for k, chains in steps]), climb.log_mean
        )

    @cached_property
    def table(self) -> Tabulation | None:
        return self.attempt(lambda: tabulate(self.pilot, self._states))

    @property
    def has_short_paths(self) -> bool:
        """Whether a path is a function of few enough uniforms to be handled whole."""
        process = self.process
        numbers = len(process.fields) + process.uniforms + 8  # a step has a cost of its own
        fits = process.step_limit * process.uniforms <= MOST_SCORES
        return (
            process.horizon is not None and fits and process.step_limit * numbers <= _MOST_PATH_WORK
        )

    @property
    def has_cheap_climbs(self) -> bool:
        return self.process.step_limit <= _SHORT

    @cached_property
    def opinion(self) -> Evidence:
        """That of the climb which sets the highest bound."""
        climbs = self.climbs if self.has_cheap_climbs else []
        found = (Evidence.of("subset simulation", climb.log_estimates) for climb in climbs)
        return max(found, key=lambda evidence: evidence.log_least, default=NOTHING)

    @cached_property
    def climbing(self) -> Climbing:
        return Climbing(self.pilot, None, thrift(self.process), frugality(self.process))

    @cached_property
    def climbs(self) -> list[Climbed]:
        """Short paths to the target: by the scale of the noise, the score, and each margin."""
        process, climbs = self.process, list[Climbed | None]()
        if not (self.has_short_paths and process.form.target and not process.weighted):
            return []

        def least() -> float:
            return max([-700.0, *(climb.log_mean - _BELOW_THE_BEST for climb in climbs if climb)])

        # In one step the climbs lead to the method. Otherwise other guides need most of the time.
        share = 1.0 if process.step_limit == 1 else _CLIMBS_SHARE
        with suppress(_clock.OutOfTime), _clock.limited(share * _clock.seconds_left()):
            if not process.runs_in_time:
                climbs.append(self.attempt(self.climbing.by_scale))
            if process.form.score:
                climbs.append(self.attempt(lambda: self.climbing.by_levels(None, least())))
            if (scored := climbs and climbs[-1]) and scored.moves and len(scored.groups):
                self.untried = self.subsets = SubsetSimulation(scored.levels, moves=scored.moves)
            self.attempt(lambda: climbs.extend(self.climbing.by_margins(least())))
        return [climb for climb in climbs if climb and len(climb.groups)]
