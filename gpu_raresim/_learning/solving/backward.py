"""The value of a state and its gradient in the step's normal scores, by backward regression.

From states of plain paths, each step is tried with draws whose first two moments are exact. The
mean of the next step's fit is then the value, and its covariance with the draws is the gradient.
"""

from typing import NamedTuple

import numpy as np

from gpu_raresim._engine import Floats
from gpu_raresim._learning.sampling.successors import Chains, select, size
from gpu_raresim._learning.sort import LearnedSort, inputs, place_of
from gpu_raresim._pilots import Pilot

# Budgets.
_STATES, _NUMBERS, _MOST_STEPS = (512, 4096), 2.4e7, 256
_LEAST_PAIRS, _STATES_PER_UNKNOWN, _KNOTS = 16, 10, (3, 24)

# Thresholds.
_LEFT = 0.05
"""Steps are fitted while this share of the paths goes on. Later ones take the last fit."""
_STIFFNESS = 0.3
"""The penalty on bends of the coefficients, which carries them across knots with few states."""


class _Fit(NamedTuple):
    along: Floats
    table: Floats  # by knot, output and input. Outputs are the two keys, the gradient and the value

    def value(self, x: Floats) -> Floats:
        place = place_of(self.along @ x, len(self.table))
        knot = place.astype(int)
        low, high = (np.einsum("ni,in->n", self.table[:, -1][knot + k], x) for k in (0, 1))
        return low + (place - knot) * (high - low)


def learned_sort(pilot: Pilot, length: int, rng: np.random.Generator) -> LearnedSort | None:
    """For paths of about this length. None if none pays."""
    process = pilot.process()
    pairs = max(process.uniforms + 2, _LEAST_PAIRS)
    numbers = 2 * pairs * length * (len(process.fields) + process.uniforms)
    count = int(np.clip(_NUMBERS / numbers, *_STATES))
    half = np.linalg.qr(rng.standard_normal((count, pairs, process.uniforms)))[0].T * pairs**0.5
    scores = np.concatenate([half, -half], axis=1)
    knots = int(np.clip(count / _STATES_PER_UNKNOWN / (len(process.fields) + 1), *_KNOTS))
    fits: list[_Fit] = []
    for chains in reversed(plain_paths(pilot, count, rng)):
        own = scores[:, :, : size(chains)]
        accrued, rest = _values(pilot, chains, own, fits[0] if fits else None)
        value, gradient = (accrued + rest).mean(axis=0), ((accrued + rest) * own).mean(axis=1)
        # What accrues in the present state is settled, and no reason to put chains together.
        outputs = np.vstack([rest.mean(axis=0), np.linalg.norm(gradient, axis=0), gradient, value])
        if not np.isfinite(outputs).all():
            return None
        x = np.array(inputs(process, chains))
        fits.insert(0, _fitted(x, outputs, knots))
    if not (fits and (tables := np.array([fit.table[:, :-1] for fit in fits]))[:, :, 2:].any()):
        return None
    # The unit of the payoff is of no matter, and could make the reflection underflow.
    tables /= abs(tables[0, :, :2]).max() or 1.0
    along = np.array([fit.along for fit in fits])
    keys = tables[:, :, :2]
    if along.shape[1] == 2:  # a state of one number is its own best key
        keys = np.broadcast_to([[1.0, 0.0]], (*keys.shape[:2], 1, 2)).copy()
    return LearnedSort(along, keys, tables[:, :, 2:])


def plain_paths(pilot: Pilot, count: int, rng: np.random.Generator) -> list[Chains]:
    """The chains before each step. Empty if paths are too long for a sort to be learned."""
    process, found = pilot.process(), list[Chains]()
    chains = process.starts(count)
    while size(chains) > _LEFT * count and len(found) < process.step_limit:
        if len(found) == _MOST_STEPS:
            return []
        found.append(chains)
        moved = pilot.step(chains, list(rng.standard_normal((process.uniforms, size(chains)))))
        chains = select(moved.chains, ~moved.ended)
    return found


def _values(pilot: Pilot, chains: Chains, scores: Floats, ahead: _Fit | None) -> Floats:
    """By draw and state: what accrues during the step, and what the path will pay after that."""
    process, draws = pilot.process(), scores.shape[1]
    before = {name: np.tile(column, draws) for name, column in chains.items()}
    moved = pilot.step(before, list(scores.reshape(len(scores), -1)))
    accrued, rest = np.zeros(size(before)), moved.paid
    if process.form.accrues:
        counts = moved.lasted > 0
        accrued += np.where(counts, moved.lasted * process.paid(before, counts), 0.0)
    if ahead:
        x = np.array(np.broadcast_arrays(*inputs(process, moved.chains)))
        rest += np.where(moved.ended, 0.0, ahead.value(x))
    return np.reshape([accrued, rest], (2, draws, -1))


def _standardising(x: Floats) -> Floats:
    """The matrix that gives inputs a mean of 0 and a deviation of 1. The last input stays 1."""
    mean, spread = x.mean(axis=1), x.std(axis=1)
    gain = np.divide(1, spread, where=spread > 1e-9 * abs(mean), out=np.zeros(len(x)))
    matrix = np.diag(gain)
    matrix[:, -1] = np.append(-(gain * mean)[:-1], 1.0)
    return matrix


def _fitted(x: Floats, outputs: Floats, knots: int) -> _Fit:
    """The coefficients vary along the linear forecast of the first output."""
    own = (standard := _standardising(x)) @ x
    along = np.append(np.linalg.lstsq(own.T, outputs[0], rcond=1e-6)[0][:-1], 0.0)
    along /= (along @ own).std() or 1.0
    hats = np.maximum(1 - abs(place_of(along @ own, knots) - np.arange(knots)[:, None]), 0)
    design = (hats[:, None] * own).reshape(-1, own.shape[1])
    bends, slopes = (np.diff(np.eye(knots), k, axis=0) for k in (2, 1))
    penalty = _STIFFNESS * (bends.T @ bends + 0.01 * slopes.T @ slopes) + 1e-6 * np.eye(knots)
    gram = design @ design.T + np.kron(penalty, np.eye(len(own)))
    table = np.linalg.solve(gram, design @ outputs.T).reshape(knots, len(own), -1)
    return _Fit(along @ standard, table.transpose(0, 2, 1) @ standard)
