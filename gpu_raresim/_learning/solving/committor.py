"""Fitting log h to what each chain's descendants paid, by TD(lambda) (Sutton, 1988).

The loss of a fit f for a return y is y exp(-f) + f. Its minimum is at exp(f) = E y, whatever the
scale, and it needs no logarithm of a return of 0.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from gpu_raresim._dynamics import Process
from gpu_raresim._engine import Floats
from gpu_raresim._learning.network import Network
from gpu_raresim._learning.solving.descent import BATCH, Trainer
from gpu_raresim._learning.solving.lapses import Lapses
from gpu_raresim._learning.solving.soap import Singles
from gpu_raresim._learning.solving.tree import MOST_SURPRISE, Tree
from gpu_raresim._pilots.genealogy import systematic
from gpu_raresim._simulation.features import clocks

# Budgets.
_STEPS, _RATES, _SAMPLE = 120, (8e-3, 4e-4), 2048
_FIRST_SHARE, _LAPSES_SHARE, _MOST_REPEATS = 0.2, 0.03, 20
_LOOKS = 2.5, 5.0, 10.0, 20.0
"""In each sweep, a return follows the descendants for about one part in so many of the tree. Long
looks carry news far, and short ones have less noise for the fit to learn by heart."""

# Thresholds. A state's *stake* is the log of its part in the answer, over an even part.
_NEGLIGIBLE, _IRRELEVANT, _IMPOSSIBLE = -12.0, math.log(0.01), 7.0
"""Below the first stake a state is left out. At the second it is pushed no lower. Above the third
it would hold the whole answer, and is pushed down hard."""
_ATTENTION = -3.0, 6.0
"""Between these stakes, a state is drawn in proportion to the root of its part."""
_GROWTH = 1.5
"""The log of the factor by which the fit may exceed what a round has found."""
_RIDGE = 0.01
"""On the weights of the fields, which are many and may not matter. The other inputs go free."""


class Committor:
    """The fit, from a first tree on.

    Attributes:
        ceiling: No state is worth more.
        sample: Rows of inputs that span those to come.
        fields: How many of the inputs are fields.
    """

    def __init__(self, process: Process, tree: Tree, rng: np.random.Generator) -> None:
        self._rng, self.fields, found = rng, len(process.fields), np.log(tree.returns())
        is_lucky = (found + tree.log_weights - tree.log_found > _NEGLIGIBLE) & (found < math.inf)
        lucky, logs = tree.starts[is_lucky], found[is_lucky]
        self.ceiling = float(logs.max()) if process.form.payoff or process.weighted else 0.0
        # States that cannot matter, such as those after a huge draw, must not set the scales.
        stakes = logs + tree.log_weights[is_lucky] - tree.log_found
        large = np.quantile(logs[systematic(np.exp(np.minimum(stakes, 0.0)), _SAMPLE, rng)], 0.99)
        hopes = tree.log_weights.ravel() + (large if self.ceiling else 0.0) - tree.log_found
        picks = [
            states[systematic(np.exp(np.minimum(own, 0.0) / 2), _SAMPLE, rng)]
            for states, own in ((lucky, stakes), (tree.starts.ravel(), hopes))
        ]
        self.sample = tree.rows[np.concatenate(picks)]
        if limit := process.form.limit:  # the first tree may end long before the limit
            own = np.column_stack(clocks(rng.random(len(self.sample)) * limit, limit))
            self.sample[:, -own.shape[1] :] = own
        self._trainer = Trainer(self.sample, self.fields, 1, max(logs.std(), 1.0), _RIDGE, rng)
        self._trainer.raise_by(logs.mean())

        def slope(out: Singles, rows: np.ndarray) -> Floats:
            return np.clip(out - logs[rows, None], -3, 3)

        self._trainer.fit(self._trainer.standardised(tree.rows[lucky]), slope, 150, (2e-2, 6e-3))

    @property
    def network(self) -> Network:
        return self._trainer.network

    def __call__(self, rows: Floats) -> Floats:
        return self._on(self._trainer.standardised(rows))

    def gradients(self, rows: Floats) -> Floats:
        """Of log h, by each input."""
        x = self._trainer.standardised(rows)
        return self._trainer.gradients(x) * (self._on(x) < self.ceiling)[:, None]

    def _on(self, x: Singles) -> Floats:
        return np.minimum(self._trainer(x)[:, 0], self.ceiling)

    def learn(self, trees: Sequence[Tree], lapses: Lapses, log_answer: float) -> None:
        """Each sweep works out the returns anew, and so carries news further back.

        The first tree is large and noisy. Once there are others, it only keeps its ways in mind.
        """
        tables = [self._trainer.standardised(tree.rows) for tree in trees]
        each = (1 - _FIRST_SHARE) / max(len(trees) - 1, 1)
        shares = [_FIRST_SHARE, *[each] * (len(trees) - 1)] if trees[1:] else [1.0]
        drawn: dict[int, tuple[Singles, Floats, Floats]] = {}
        falling = pairwise(np.linspace(*_RATES, len(_LOOKS) + 1).tolist())
        for looks, rates in zip(_LOOKS, falling, strict=True):
            for k, tree in enumerate(trees):
                if k or k not in drawn or len(trees) == 1:
                    drawn[k] = self._drawn(tree, tables[k], log_answer, shares[k], looks)
            parts = [*drawn.values(), *([self._raised(lapses)] if lapses else [])]
            x, logs, even = map(np.concatenate, zip(*parts, strict=True))
            self._fit(x, logs, even, rates)

    def _drawn(
        self, tree: Tree, x: Singles, log_answer: float, share: float, looks: float
    ) -> tuple[Singles, Floats, Floats]:
        """Some states: their inputs, the logs of their returns, and those of an even part."""
        logs, states, even = self._on(x), tree.starts.ravel(), log_answer - tree.log_weights.ravel()
        found = tree.returns(logs, log_answer + _GROWTH, looks).ravel()
        odds = np.exp(np.clip(logs[states] - even, *_ATTENTION) / 2)
        odds *= (self.ceiling - even > _NEGLIGIBLE) + 1e-12
        picked = systematic(odds, int(share * _STEPS * BATCH), self._rng)
        return x[states[picked]], np.log(found[picked]), even[picked]

    def _raised(self, lapses: Lapses) -> tuple[Singles, Floats, Floats]:
        """The same for the lapses that are not yet mended."""
        _, *columns = zip(*lapses, strict=True)
        rows, logs, shares = map(np.concatenate, columns)
        x, logs = self._trainer.standardised(rows), np.minimum(logs, self.ceiling)
        is_low = logs > self._on(x)
        count = min(int(_LAPSES_SHARE * _STEPS * BATCH), _MOST_REPEATS * int(is_low.sum())) + 1
        picked = systematic(np.sqrt(shares) * is_low + 1e-30, count, self._rng)
        return x[picked], logs[picked], logs[picked]

    def _fit(self, x: Singles, logs: Floats, even: Floats, rates: tuple[float, float]) -> None:
        """`even` is the log h at which a state has an even part in the answer."""
        floors = np.minimum(even, self.ceiling) + _IRRELEVANT

        def slope(out: Singles, rows: np.ndarray) -> Floats:
            fit = out[:, 0]
            surprise = np.exp(np.minimum(logs[rows] - fit, math.log(MOST_SURPRISE)))
            excess = np.clip(fit - even[rows] - _IMPOSSIBLE, 0, 5)
            return ((fit > floors[rows]) - surprise + excess)[:, None]

        self._trainer.fit(x, slope, _STEPS, rates)
