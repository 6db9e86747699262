"""A proposal for any chain: one network forecasts the payoff, and another tilts the step.

On a `JumpChain` the tilt is the log of a factor on each rate. Otherwise it shifts the step's normal
scores, and a Householder reflection lets u[0] drive the direction of the shift. Some steps take a
tail draw instead, which serves what no shift can: a heavy tail, or a rare switch. A third network
says in which states.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from gpu_raresim._compiler import loops
from gpu_raresim._dynamics import Columns, Learned, Process, Transition
from gpu_raresim._dynamics.holding import DEFENSIVE_SHARE
from gpu_raresim._engine import Floats, Step
from gpu_raresim._errors import InputError
from gpu_raresim._learning import storage
from gpu_raresim._learning.network import Network
from gpu_raresim._learning.proposals.base import LearnedProposal
from gpu_raresim._numerics import normal, philox, vectors
from gpu_raresim._simulation.features import inputs
from gpu_raresim._simulation.grouped_draws import GroupedDraws
from gpu_raresim._simulation.tail_draws import TailDraws, lattice_point
from gpu_raresim._simulation.tilted_jumps import tilted_jump

LOG_FACTORS = math.log(DEFENSIVE_SHARE), 60.0
_LONGEST_SHIFT = 12.0
_DOUBT, _MOST_DOUBT = 0.35, 3.0
"""A fit is worst, and as a rule too low, off the ways that it knows. So chains that lag behind the
usual log h branch as if they had made up this share of the gap, but no more than the second."""
_TRUE_SHARE, _LAST_TRUE_SHARE = 0.1, 0.3
"""One over these bounds the ratio of a step against the shift. Up to the first, that costs next to
no variance."""
_MOST_TAILS = 0.65
"""The learned chances of a tail draw add up to less than this."""


@storage.stored
@dataclass(frozen=True, eq=False, repr=False)
class NetworkProposal(LearnedProposal):
    """The networks read the `inputs` of a chain, with these `forecasts`.

    Attributes:
        value: The log of the mean size of what a path will pay. It is cut at `ceiling`.
        masses, axes, share: The law of a tail draw, and its least chance in each step.
        usual: What that log is on most paths that pay, by the share of the limit that is left.
        drifts: Rows of steps, and of what branching takes off that log to keep about n chains.
        groups, shifts: Those of `GroupedDraws`.
        odds: For each group, the log of the odds of a further tail draw in it.
    """

    value: Network
    tilt: Network
    masses: Floats
    axes: Floats
    share: float
    forecast: float
    ceiling: float
    groups: Floats
    shifts: Floats
    odds: Network
    forecasts: Floats
    usual: Floats
    drifts: Floats

    @property
    def log_probability(self) -> float:
        return self.forecast

    def _worth(self, process: Process) -> Any:
        return _Value(self, process, self.forecast)

    @cached_property
    def _tails(self) -> GroupedDraws:
        return GroupedDraws(TailDraws(self.masses, self.axes), self.groups, self.shifts)

    def _check(self, process: Process) -> None:
        super()._check(process)
        with np.errstate(all="ignore"):
            shape = len(inputs(process, process.starts(), self.forecasts)), tilts(process)
        if shape != (len(self.value.centre), self.tilt.outputs):
            raise InputError(
                "The proposal was learned for a problem with another score, target, limit or "
                "number of jumps. Leave it out to learn one."
            )

    def _start(self) -> dict[str, float]:
        return {"share": self.share}

    def _draw(self, process: Process, s: Step, u: Sequence[Any]) -> tuple[Sequence[Any], Any]:
        own = inputs(process, s.chain, self.forecasts)
        tilt, share = self.tilt(own), s.chain["share"]
        if process.has_jumps:
            factors = loops.each(lambda log: np.exp(np.clip(log, *LOG_FACTORS)), tilt)
            return tilted_jump(process, s.chain, u, share, factors)
        odds = [np.exp(np.clip(log, -50.0, 50.0)) for log in self.odds(own)]
        unit = (1 - share) / (1 + sum(odds) * (1 / _MOST_TAILS))
        pairs = zip(odds, self._tails.masses.tolist(), strict=True)
        chances = [unit * x + share * mass for x, mass in pairs]
        group, _, lane, far = self._tails.drawn(lattice_point(s), chances)
        spare = philox.uniform_at(s.stream, s.step, philox.RULE + 1, s.rank)
        shift = Shift.of(tilt, _true_share(process, s.chain))
        scores = shift.drawn(normal.scores(u), self._tails.tails, lane, far, spare < shift.true)
        scores = self._tails.shifted(scores, group, spare)
        along = vectors.inner(shift.way, scores)
        tails = self._tails.density(chances, scores, along)
        return normal.uniforms(scores), 1 / ((1 - sum(chances)) * shift.density(along) + tails)

    def _look(self, process: Process, s: Step, moved: Transition) -> tuple[Any, Columns]:
        left, knots = process.left(moved.chain), np.linspace(0, 1, len(self.usual))
        usual = np.interp(left / (process.form.limit or 1), knots, self.usual)
        log = doubted(self._log(process, moved.chain), usual)
        return log - np.interp(s.step + 1.0, *self.drifts), {"share": s.chain["share"]}

    def _log(self, process: Process, chain: Columns, left: Any = None) -> Any:
        (log,) = self.value(inputs(process, chain, self.forecasts, left))
        return np.fmax(np.fmin(log, self.ceiling), -1e6)

    def _describe(self) -> str:
        return f"a network of {len(self.value.centre)} inputs"


@dataclass(frozen=True)
class _Value(Learned):
    """The proposal's log h, as a learned importance."""

    proposal: NetworkProposal
    process: Process
    log_probability: float
    _timed: ClassVar[bool] = True

    def __call__(self, fields: Sequence[Any], left: Any) -> Any:
        chain = dict(zip(self.process.fields, fields, strict=True))
        return self.proposal._log(self.process, chain, left)


def doubted(log: Any, usual: Any) -> Any:
    return log + np.clip(_DOUBT * (usual - log), 0.0, _MOST_DOUBT)


def _true_share(process: Process, chain: Columns) -> Any:
    """Of the steps that keep the true law.

    Near a horizon h has cliffs, which no shift suits. And the heavy weight of a chain that arrives
    against the shift is no longer shared out by branching.
    """
    if process.horizon is None:
        return _TRUE_SHARE
    return np.maximum(_LAST_TRUE_SHARE / np.maximum(process.left(chain), 1.0), _TRUE_SHARE)


def tilts(process: Process) -> int:
    """How many numbers tilt a step."""
    return len(process.exits(process.starts()).rates) if process.has_jumps else process.uniforms


class Shift(NamedTuple):
    """A shift of the normal scores. A tail draw may lie along it: that is the last lane."""

    way: Sequence[Any]
    length: Any
    true: Any  # the chance that a step is not shifted

    @classmethod
    def of(cls, tilt: Sequence[Any], true: Any = _TRUE_SHARE) -> Self:
        tilt = loops.each(lambda x: x + 1e-100, tilt)  # so that it has a direction
        length = np.sqrt(vectors.inner(tilt, tilt))
        way = loops.each(lambda x: x * (1 / length), tilt)
        return cls(way, np.minimum(length, _LONGEST_SHIFT), true)

    def drawn(
        self, noise: Sequence[Any], tails: TailDraws, lane: Any, far: Any, is_true: Any
    ) -> Sequence[Any]:
        """The noise, turned so that its first score lies along the way; then shifted, or not."""
        way, sign = self.way, np.where(self.way[0] < 0, -1.0, 1.0)
        first = -sign * np.where(lane == len(noise) + len(tails.axes), far, noise[0])
        turn = (vectors.inner(way, [first, *noise[1:]]) + sign * first) / (1 + sign * way[0])
        length = np.where(is_true | (lane >= 0), 0.0, self.length)
        return tails.placed(
            vectors.added([first - sign * turn, *noise[1:]], length - turn, way), lane, far
        )

    def density(self, along: Any) -> Any:
        """Without a tail draw, over the true density, for scores so far along the way."""
        shifted = np.exp(np.minimum(self.length * (along - 0.5 * self.length), 600.0))
        return self.true + (1 - self.true) * shifted
