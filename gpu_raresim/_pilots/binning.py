"""The pilot of a weighted ensemble: one run that fits its bins to its own chains as it goes."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpu_raresim._dynamics import Process
from gpu_raresim._engine import Floats
from gpu_raresim._engine.recorder import Table
from gpu_raresim._methods import Direct, WeightedEnsemble
from gpu_raresim._pilots.genealogy import Genealogy, Resampler, Shares
from gpu_raresim._points import Sobol
from gpu_raresim._simulation import Setup
from gpu_raresim._simulation.features import progress
from gpu_raresim._simulation.rarity import Rarity
from gpu_raresim._simulation.spreading import TAIL_SHARE, Bins, Spreading
from gpu_raresim._simulation.strata import Restricted
from gpu_raresim._simulation.tail_draws import FARTHEST, TailDraws

if TYPE_CHECKING:
    from gpu_raresim._pilots.pilot import Pilot

_CHAINS, _LEAST_CHAINS, _NUMBERS = 4096, 512, 2**17
"""A resampling moves at most about so many numbers through the host."""
_ROWS, _LEAST_ROWS, _MOST_ROWS = 64, 24, 256
_BELOW_THE_ANSWER = 5.0
"""A chain whose log weight is this far below a probability's has little to add to it."""
_DEPTH_OF_A_MEAN = 45.0
_DEPTHS = 30.0, 100.0, 300.0
FIRST_DEPTH = 50.0
_LEAST_REACH = 9.0
_SETTLED = 0.01
"""The share of the estimate that may come in the last third of the pilot's steps."""
_SPENT = 1e-3
"""Weight times importance, summed over all chains, below which none of them matters."""
_MOST_STRIDE = 256
_TRIAL_REPLICATIONS, _FAR_MORE = 7, math.log(1.3)


class Placed(NamedTuple):
    bins: Bins
    log_size: float  # the pilot's own estimate
    settled: bool  # it ended before it ran out of rows
    length: int  # its lock-steps


def learned(pilot: "Pilot") -> Bins:
    """With nothing known of the answer: deeper and longer, until chains arrive and cease to."""
    process, log_size, length = pilot.process(), -math.inf, 0.0
    if process.form.payoff:
        found = pilot.run(Direct(), _LEAST_CHAINS, 2)
        log_size = max(math.log(abs(r.value)) if r.value else -math.inf for r in found)
        length = sum(r.steps for r in found) / (2 * _LEAST_CHAINS)

    def placed_for(log_size: float) -> Placed:
        depth = depth_for(log_size, is_mean=bool(process.form.payoff))
        tails = TailDraws.within(reach_for(depth), process.uniforms, pilot.axes)
        return place(pilot, log_size, length, depth, tails)

    for depth in _DEPTHS:
        guess = log_size if log_size > -math.inf else _BELOW_THE_ANSWER - depth
        while not (placed := placed_for(guess)).settled:
            if placed.bins.stride >= _MOST_STRIDE:
                break
            length = 4 * _MOST_ROWS * placed.bins.stride
        if placed.log_size > -math.inf:
            if abs(placed.log_size - guess) > _BELOW_THE_ANSWER:
                placed = placed_for(placed.log_size)
            break
    return _best_directions(pilot, placed.bins)


def _best_directions(pilot: "Pilot", bins: Bins) -> Bins:
    """All, unless some alone find far more. An ensemble that starves a way is as a rule too low."""

    def log_found(own: Bins) -> float:
        found = pilot.run(WeightedEnsemble(bins=own), 2 * _LEAST_CHAINS, _TRIAL_REPLICATIONS)
        return float(np.median([r.log_value for r in found]))

    rivals = [bins, *(replace(bins, rarity=bins.rarity.along(x)) for x in bins.rarity.apart())]
    logs = np.nan_to_num([log_found(own) for own in rivals], nan=-math.inf)
    return rivals[0 if logs[0] + _FAR_MORE >= logs.max() else logs.argmax()]


def depth_for(log_size: float, *, is_mean: bool) -> float:
    """How far down, as a logarithm, the weights of chains are of use to an answer of this size."""
    return max(max(-log_size, 0.0) + _BELOW_THE_ANSWER, _DEPTH_OF_A_MEAN * is_mean)


def reach_for(depth: float) -> float:
    return min(max(math.sqrt(2 * depth), _LEAST_REACH), FARTHEST)


def place(
    pilot: "Pilot",
    log_size: float,
    length: float,
    depth: float,
    tails: TailDraws,
    most: int = _CHAINS,
    aim: np.ndarray | None = None,
) -> Placed:
    """Bins for an answer of about this size, and for paths of about this length."""
    process = pilot.process()
    if process.horizon is not None and not process.form.stop:
        length = process.step_limit
    # A target that counts at any moment may be reached in a few steps, however long the path. So
    # may the paths that an `aim` is for, if the state remembers that moment.
    is_anytime = aim is not None or (process.form.target and not process.form.opens)
    stride = max(math.ceil(length / (_MOST_ROWS if is_anytime else _ROWS)), 1)
    rows = max(_LEAST_ROWS, length / stride)
    run = Adapting(pilot, log_size, depth, tails, lambda *_: stride, rows, aim)
    genealogy = run.grown(most)
    bins = replace(run.bins, rarity=Rarity.joined(run.rows[1:] or run.rows), stride=stride)
    steps = stride * len(genealogy.generations)
    return Placed(bins, genealogy.log_found, len(run.rows) <= _MOST_ROWS, steps)


def blank(process: Process, log_size: float, depth: float, axes: Floats, forecasts: Floats) -> Bins:
    """Bins of the right shape, for a run that resamples on the host."""
    with np.errstate(all="ignore"):
        rarity = Rarity.of(process, process.starts(2), np.zeros(2), depth, forecasts)
    tails = TailDraws.within(reach_for(depth), process.uniforms, axes)
    return Bins(rarity, 1, tails, math.exp(np.clip(log_size, -690, 690)))


def grown(pilot: "Pilot", bins: Bins, most: int, resampler: Resampler) -> Genealogy:
    process = Restricted(pilot.process(), inside=False)
    n = min(max(_NUMBERS // len(process.columns), _LEAST_CHAINS), most)
    flow = Spreading(Setup(process, Sobol(), n), bins, resampling=False)
    with np.errstate(all="ignore"):
        pilot.simulate(genealogy := Genealogy(flow, n, resampler))
    return genealogy


class Adapting:
    """Resamples by the row of bins that it has just fitted.

    Args:
        stride: Maps the chains and the steps so far to the steps until the next resampling.
        least_rows: Before so many, it does not end for having found nothing new.
        aim: The directions that it follows. By default, all.
    """

    def __init__(
        self,
        pilot: "Pilot",
        log_size: float,
        depth: float,
        tails: TailDraws,
        stride: Callable[[Table, int], int],
        least_rows: float = _LEAST_ROWS,
        aim: np.ndarray | None = None,
    ) -> None:
        self._pilot, self._stride, self._least_rows, self._aim = pilot, stride, least_rows, aim
        self._process = Restricted(pilot.process(), inside=False)
        own = blank(self._process, log_size, depth, pilot.axes, pilot.forecasts)
        self.bins = replace(own, tails=tails)
        self.was_cut = False
        """Whether some chain was rarer than the depth."""
        self.rows: list[Rarity] = []
        self._found: list[float] = []

    def grown(self, most: int) -> Genealogy:
        return grown(self._pilot, self.bins, most, self)

    def __call__(
        self, chains: Table, log_weights: Floats, step: int, found: float
    ) -> Shares | None:
        process, logs = self._process, self._found
        logs.append(found)
        is_long = len(logs) > self._least_rows and not process.form.opens
        if is_long and found < logs[2 * len(logs) // 3] + _SETTLED:
            return None
        depth, forecasts = self.bins.rarity.depth, self.bins.rarity.forecasts
        row = Rarity.of(process, chains, log_weights, depth, forecasts)
        self.rows.append(row := row if self._aim is None else row.along(self._aim))
        importance = replace(self.bins, rarity=row).log_importance(process, chains, 0)
        self.was_cut |= bool(log_weights.min() < -row.depth)
        shares: Floats = np.exp(np.minimum(log_weights + importance, 0.0))
        if shares.sum() < _SPENT or len(self.rows) > _MOST_ROWS or step >= process.step_limit:
            return None
        key, stride = progress(process, chains), self._stride(chains, step)
        columns = {"share": np.full(1, TAIL_SHARE / stride)}
        return Shares(shares, shares if key is None else key, stride, columns)
