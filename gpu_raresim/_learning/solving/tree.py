"""The family tree of a weighted ensemble, as data for a fit."""

import math
from itertools import pairwise

import numpy as np

from gpu_raresim._engine import Floats
from gpu_raresim._engine.recorder import Table
from gpu_raresim._learning.sampling.successors import select
from gpu_raresim._pilots import Pilot
from gpu_raresim._pilots.genealogy import Genealogy, systematic
from gpu_raresim._simulation.features import inputs

_KNOTS, _MOST_DRIFT, _USUAL = 33, 10.0, 0.3
MOST_SURPRISE = 50.0
"""A chain that pays more than this many times its forecast counts as if it paid that."""


def rows_of(pilot: Pilot, chains: Table) -> Floats:
    """The `inputs` of chains on the host."""
    own = inputs(pilot.process(), chains, pilot.forecasts)
    return np.nan_to_num(np.column_stack(np.broadcast_arrays(*own)))


class Tree:
    """All states of a `Genealogy`, as `chains` and as `rows` of inputs. The first is the start.

    Attributes:
        starts: By generation, the numbers of the states from which its chains set out.
        log_weights: For each of those, the density of the true law over that of the sample.
    """

    def __init__(self, pilot: Pilot, genealogy: Genealogy) -> None:
        process = pilot.process()
        self._generations = generations = genealogy.generations
        self.log_found, self.steps = genealogy.log_found, generations[-1].step
        tables = [process.starts(), *(each.live for each in generations)]
        self.chains = {x: np.concatenate([table[x] for table in tables]) for x in process.columns}
        self.rows = rows_of(pilot, self.chains)
        left = process.left(self.chains) / (process.form.limit or 1)
        self._left = np.broadcast_to(np.clip(left, 0, 1), len(self.rows))
        bounds = np.cumsum([0, *(len(table["x0"]) for table in tables)])
        self._ends = [slice(*pair) for pair in pairwise(bounds[1:])]
        self.starts = bounds[:-2, None] + [each.picked for each in generations]
        log_starts, n = np.array([each.log_starts for each in generations]), self.starts.shape[1]
        self.log_weights = log_starts + math.log(n)
        self._paid, self._ratios = np.zeros(self.starts.shape), []
        for each, logs, paid in zip(generations, log_starts, self._paid, strict=True):
            self._ratios.append(np.exp(np.minimum(each.log_live - logs[each.live["root"]], 600)))
            root = each.arrived["root"]
            paid[:] = np.bincount(root, np.exp(each.log_arrived - logs[root]), n)

    def returns(
        self, logs: Floats | None = None, log_most: float = math.inf, looks: float = 1.0
    ) -> Floats:
        """What each chain that set out went on to pay.

        A fit, with these `logs` in the states, stands in for the lines that ended, and for what
        lies beyond one part in `looks` of the tree. An error upwards would spread back at once and
        fade only slowly, so it is cut where a generation's chains would together be worth more
        than `log_most`.
        """
        found = np.zeros(self.starts.shape)
        trust = 1.0 if logs is None else 1 - looks / max(len(found), 1.5 * looks, 10)
        for k in reversed(range(len(found))):
            shares = self._generations[k].log_live - log_most
            values = np.zeros(len(shares))
            if logs is not None:
                cap = _water_level(np.exp(np.minimum(shares + logs[self._ends[k]], 0.0)))
                values = np.exp(np.minimum(logs[self._ends[k]], math.log(cap) - shares))
            if k + 1 < len(found):
                picked = self._generations[k + 1].picked
                sums, copies = (np.bincount(picked, x, len(values)) for x in (found[k + 1], None))
                values += trust * (sums - copies * values) / np.maximum(copies, 1)
            found[k] = self._ahead(k, values)
        return found

    def variance(self, logs: Floats) -> float:
        """The relative variance that one chain would have, by how weight times this fit moves."""
        total = 0.0
        for k, generation in enumerate(self._generations):
            before = logs[self.starts[k]]
            gains = self._ahead(k, np.exp(logs[self._ends[k]])) * np.exp(-before)
            stakes = np.exp(generation.log_starts + before - self.log_found)
            whole = stakes.sum() + math.exp(generation.log_found - self.log_found)
            total += stakes @ np.square(np.minimum(gains, MOST_SURPRISE) - 1) / whole
        return total

    def sampled(
        self, logs: Floats, log_answer: float, count: int, rng: np.random.Generator
    ) -> tuple[Table, Floats]:
        """States from which chains set out, thinned where this fit gives them little stake.

        With each comes the number of steps that it stands for, of the paths that pay.
        """
        states, n = self.starts.ravel(), self.starts.shape[1]
        stakes = self.log_weights.ravel() + logs[states] - log_answer
        odds = np.exp(np.minimum(stakes, 0) / 2) + 1e-30
        picked = systematic(odds, count, rng)
        strides = np.diff([each.step for each in self._generations], prepend=0)[picked // n]
        each = np.exp(np.minimum(stakes[picked], 50.0)) / odds[picked] * (odds.sum() / count / n)
        return select(self.chains, states[picked]), each * strides

    def usual(self, logs: Floats) -> Floats:
        """A low quantile of this fit along the paths that pay, by the share of the limit left.

        The mean would lie far above a whole way of low h, such as that of a common cost.
        """
        if not self._left.any():  # with no limit, the chains at one moment are not alike
            return np.full(_KNOTS, logs[0])
        states = self.starts.ravel()
        stakes = np.exp(np.clip(self.log_weights.ravel() + logs[states] - self.log_found, -50, 5))
        knot = np.rint(self._left[states] * (_KNOTS - 1))
        levels = [
            np.quantile(logs[states[own]], _USUAL, weights=stakes[own], method="inverted_cdf")
            for own in (knot == k for k in np.unique(knot))
        ]
        return np.interp(np.arange(_KNOTS), np.unique(knot), levels)

    def along(self, usual: Floats) -> Floats:
        """That table, in each state."""
        return np.interp(self._left, np.linspace(0, 1, _KNOTS), usual)

    def drifts(self, logs: Floats) -> Floats:
        """Rows of steps, and of the log of the factor by which this fit is too high there."""
        steps, sums = [], []
        for each, ends in zip(self._generations, self._ends, strict=True):
            steps.append(each.step)
            sums.append(np.logaddexp.reduce(np.append(each.log_live + logs[ends], each.log_found)))
        # Under a limit, the last generation has arrived and says nothing of the fit.
        knots = np.linspace(1, max(self.steps - 1, 2), _KNOTS)
        gaps = np.clip(np.array(sums) - self.log_found, -_MOST_DRIFT, _MOST_DRIFT)
        return np.array([knots, np.interp(knots, steps, gaps)])

    def _ahead(self, k: int, values: Floats) -> Floats:
        """For the chains that set out in a generation, from the values of those that it left."""
        root = self._generations[k].live["root"]
        return self._paid[k] + np.bincount(root, self._ratios[k] * values, len(self._paid[k]))


def _water_level(stakes: Floats) -> float:
    """The cap under which they add up to 1 at most."""
    if stakes.sum() < 1:
        return 1.0
    ordered = np.sort(stakes)
    return float(((1 - np.cumsum(ordered) + ordered) / np.arange(len(ordered), 0, -1)).max())
