"""A first weighted ensemble, which finds the target before anything is known of the way."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from gpu_raresim._engine.recorder import Table
from gpu_raresim._learning.budgets import thrift
from gpu_raresim._learning.sampling.successors import select
from gpu_raresim._learning.solving.tree import Tree
from gpu_raresim._methods import Direct
from gpu_raresim._pilots import Pilot, binning
from gpu_raresim._pilots.genealogy import stride_for
from gpu_raresim._simulation.rarity import Usual
from gpu_raresim._simulation.tail_draws import TailDraws

_CHAINS, _LEAST_ROWS = 2048, 64
_DEPTHS = binning.FIRST_DEPTH, 200.0, 650.0
"""How far below 0 a chain's log weight may fall. Shallow tries come first, since chains spread
over all the depth that they are given."""
_MARGIN = 7.0
"""States whose log probability is this far below the estimate add a thousandth of it at most."""


class Exploration(NamedTuple):
    tree: Tree
    reach: float  # of its tail draws
    log_payoff: float  # about the largest size of what a path pays
    usual: Usual  # over all steps

    @property
    def log_answer(self) -> float:
        """The mean size of what a path pays. It is rough, and as a rule too low."""
        return self.tree.log_found

    @property
    def chains(self) -> Table:
        """The start, and the states that were likely enough to matter."""
        least = min(self.log_answer - self.log_payoff, 0.0) - _MARGIN
        return select(
            self.tree.chains, np.append(0, self.tree.starts[self.tree.log_weights > least])
        )


def explore(pilot: Pilot) -> Exploration | None:
    """None if no chain ever arrives."""
    process, log_plain = pilot.process(), -math.inf
    if process.form.payoff:
        log_plain = float(np.log(max(abs(r.value) for r in pilot.run(Direct(), 256, 2))))
    for depth in _DEPTHS:
        tails = TailDraws.within(binning.reach_for(depth), process.uniforms, pilot.axes)
        run = binning.Adapting(
            pilot, max(log_plain, -depth), depth, tails, partial(stride_for, process), _LEAST_ROWS
        )
        if (genealogy := run.grown(int(_CHAINS * thrift(process)))).log_found > -math.inf:
            tree = Tree(pilot, genealogy)
            log_payoff = float(np.log(tree.returns().max())) if process.form.payoff else 0.0
            states = tree.rows[tree.starts.ravel()[::4], : len(process.fields)]
            weights = np.exp(np.maximum(tree.log_weights.ravel()[::4], -700))
            return Exploration(tree, tails.reach, log_payoff, Usual.of(states.T, weights))
        if not run.was_cut:
            break
    return None
