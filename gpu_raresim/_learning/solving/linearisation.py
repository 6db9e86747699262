"""Linear forecasts of a wide state, by regression on a cloud of paths around a likely way.

This is the first-order reliability method, with regressions in place of derivatives, so the model
need not be smooth. They go back one step at a time, so that each has only as many unknowns as a
state and a step have numbers, however long the path.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from gpu_raresim._engine import Floats
from gpu_raresim._learning.budgets import frugality
from gpu_raresim._learning.sampling import paths
from gpu_raresim._learning.sampling.successors import Chains
from gpu_raresim._pilots import Pilot

_MOST_ITERATIONS, _SETTLED = 8, 0.4
_PATHS_PER_UNKNOWN, _LEAST_PATHS = 3, 800
_LEAST_EVENTS = 5


class Way(NamedTuple):
    """One way to the target. Before step t, it succeeds with the chance Phi(y).

    Here y = slopes[t] . state + offsets[t], and the step's scores move it by gains[t].
    """

    slopes: Floats
    offsets: Floats
    gains: Floats
    start: float  # y before the first step
    log_size: float  # of what a success pays
    pull: Floats  # how all the scores move the first forecast, by step and uniform

    @property
    def centre(self) -> Floats:
        """The mean of the scores, given success."""
        log_density = -(self.start**2 + math.log(math.tau)) / 2
        return self.pull * math.exp(log_density - special.log_ndtr(self.start))

    @property
    def log_share(self) -> float:
        return self.log_size + float(special.log_ndtr(self.start))

    def margins(self, scores: Floats) -> Floats:
        """For paths, by step, uniform and path: above 0 if the forecast has them succeed."""
        steps = min(len(self.pull), len(scores))
        return self.start + np.tensordot(self.pull[:steps], scores[:steps], 2)


def find_way(pilot: Pilot, seed: Floats, rng: np.random.Generator) -> Way | None:
    """The likeliest way near a path that arrived. `seed` holds its scores, by step and uniform."""
    process, way = pilot.process(), None
    count = int(_LEAST_PATHS * frugality(process) ** 0.75)
    count += _PATHS_PER_UNKNOWN * (len(process.fields) + process.uniforms)
    # The first cloud lies along the ray to the seed, and so holds paths of both outcomes.
    centre, scale, spread = seed, rng.uniform(0.4, 1.1, count), 0.5
    for turn in range(_MOST_ITERATIONS):
        scores = centre[..., None] * scale + spread * rng.standard_normal((*seed.shape, count))
        found, exact = _linearised(pilot, scores)
        if found is None:
            return way
        way, move = found, found.centre - centre
        if exact or (turn and np.linalg.norm(move) < _SETTLED):
            break
        # On a curved boundary, full steps swing from side to side.
        centre, scale, spread = centre + move * (1.0 if turn < 2 else 0.5), np.ones(count), 1.0
    return way


def _linearised(pilot: Pilot, scores: Floats) -> tuple[Way | None, bool]:
    """The way that fits this cloud, and whether no other cloud could change it."""
    process, steps = pilot.process(), len(scores)
    history = []
    for chains in paths.states(pilot, scores):
        history.append(np.array([chains[name] for name in process.fields], float))
    outcome, log_size = _outcomes(pilot, chains)
    values = _progress(pilot, chains, history[-1], outcome)
    if values is None:
        return None, False
    # The ranks serve where the score is far from linear, as under heavy tails.
    (ranks,) = _ranked(values)
    inputs = np.vstack([history[-2], scores[-1]])
    fits = [_regress(inputs, (v - v.mean()) / v.std()) for v in (values, ranks)]
    weights, offset, noise = min(fits, key=lambda fit: fit[2])
    forecast = weights @ inputs + offset
    level, blur = _threshold(forecast, outcome)
    slopes, gains = np.zeros((steps, len(process.fields))), np.zeros(scores.shape[:2])
    offsets, variances = np.zeros((2, steps))
    variance, unexplained = blur**2, noise
    for t in reversed(range(steps)):
        if t < steps - 1:
            ahead = slopes[t + 1] @ history[t + 1] + offsets[t + 1]
            weights, offset, noise = _regress(np.vstack([history[t], scores[t]]), ahead)
            variance, unexplained = variance + noise, unexplained + noise
        slopes[t], gains[t] = np.split(weights, [len(process.fields)])
        variance += gains[t] @ gains[t]
        offsets[t], variances[t] = offset, variance
    scales = np.sqrt(variances) + 1e-300
    slopes, offsets = slopes / scales[:, None], (offsets - level) / scales
    start = float(slopes[0] @ history[0][:, 0] + offsets[0])
    if not (np.isfinite(start) and gains.any()):
        return None, False
    way = Way(slopes, offsets, gains / scales[:, None], start, log_size, gains / scales[0])
    mixed = _LEAST_EVENTS < outcome.sum() < len(outcome) - _LEAST_EVENTS
    return way, bool(mixed and process.form.score and unexplained < 1e-9 and blur < 0.05)


def _outcomes(pilot: Pilot, chains: Chains) -> tuple[Floats, float]:
    """What each path pays in its last state, as a share of a large payoff; and that one's log."""
    process, count = pilot.process(), len(chains["x0"])
    paid = process.in_target(chains) if process.form.target else abs(process.paid(chains))
    paid = np.broadcast_to(paid, count) + 0.0
    large = np.quantile(paid[paid > 0], 0.9) if paid.any() else 1.0
    return np.minimum(paid / large, 1.0), math.log(large)


def _progress(pilot: Pilot, chains: Chains, last: Floats, outcome: Floats) -> Floats | None:
    """A quantity that rises with the outcome: the score, unless the state tells much more."""
    score, candidates = pilot.process().score(chains, False), []
    if score is not None and np.isfinite(score).all() and np.ptp(score) > 0:
        candidates.append(score)
    if _LEAST_EVENTS < outcome.sum() < len(outcome) - _LEAST_EVENTS:
        scaled = _standardised(last)[0]
        if len(scaled):
            weights, loss = _probit(scaled, outcome, ridge=0.03)
            if not candidates or loss + len(scaled) < _probit(_ranked(score), outcome, 1e-4)[1]:
                return weights[:-1] @ scaled
    return candidates[0] if candidates else None


def _ranked(values: Floats) -> Floats:
    """The normal scores of the ranks, as one row. Ties share theirs."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    return special.ndtri((np.cumsum(counts) - counts / 2) / len(values))[which][None]


def _threshold(forecast: Floats, outcome: Floats) -> tuple[float, float]:
    """The level and the blur for which the outcome is about Phi((forecast - level) / blur)."""
    if outcome.sum() <= _LEAST_EVENTS:
        return float(forecast.max()), 0.0
    if outcome.sum() >= len(outcome) - _LEAST_EVENTS:
        return float(forecast.min()), 0.0
    slope, intercept = _probit(forecast[None], outcome, ridge=1e-4)[0]
    slope = max(slope, 0.05)
    return -intercept / slope, 1 / slope


def _standardised(inputs: Floats) -> tuple[Floats, np.ndarray, Floats, Floats]:
    """The rows that vary, with mean 0 and deviation 1; which they are; their means and scales."""
    means, scales = inputs.mean(axis=1), inputs.std(axis=1)
    varies = scales > 1e-9 * abs(means)
    return (inputs[varies] - means[varies, None]) / scales[varies, None], varies, means, scales


def _regress(inputs: Floats, values: Floats) -> tuple[Floats, float, float]:
    """Least squares: the weights, the offset, and the variance left over."""
    scaled, varies, means, scales = _standardised(inputs)
    gram, centred = scaled @ scaled.T, values - values.mean()
    gram[np.diag_indices_from(gram)] *= 1 + 1e-10
    own = linalg.cho_solve(linalg.cho_factor(gram), scaled @ centred)
    weights = np.zeros(len(inputs))
    weights[varies] = own / scales[varies]
    noise = np.square(centred - own @ scaled).sum() / (len(values) - len(own))
    return weights, float(values.mean() - weights @ means), float(noise)


def _probit(inputs: Floats, outcome: Floats, ridge: float) -> tuple[Floats, float]:
    """Weights, with an intercept last, for which Phi(weights . inputs) fits; and the loss."""
    design = np.vstack([inputs, np.ones(len(outcome))])
    penalty = ridge * np.append(np.ones(len(inputs)), 1e-3)

    def loss(weights: Floats) -> float:
        y = weights @ design
        likelihood = outcome @ special.log_ndtr(y) + (1 - outcome) @ special.log_ndtr(-y)
        return float(penalty @ weights**2 / 2 - likelihood)

    weights = np.zeros(len(design))
    for _ in range(40):
        y = weights @ design
        up, down = (
            np.exp(-0.5 * y * y - special.log_ndtr(x)) / math.sqrt(math.tau) for x in (y, -y)
        )
        downhill = design @ (outcome * up - (1 - outcome) * down) - penalty * weights
        bend = outcome * up * (up + y) + (1 - outcome) * down * (down - y)
        change, before = (
            np.linalg.solve(design * bend @ design.T + np.diag(penalty), downhill),
            loss(weights),
        )
        while not loss(weights + change) <= before and abs(change).max() > 1e-6:
            change = change / 2
        weights = weights + change
        if before - loss(weights) < 1e-3:
            break
    return weights, loss(weights)
