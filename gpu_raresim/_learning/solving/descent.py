"""Fitting a `Network` by stochastic gradient descent."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from gpu_raresim._engine import Floats
from gpu_raresim._learning.network import FARTHEST_INPUT, Network
from gpu_raresim._learning.solving.soap import Singles, Soap

Slope = Callable[[Singles, np.ndarray], NDArray[np.floating]]
"""Maps the outputs for some rows of the data, and their numbers, to the gradient of the loss."""
_WIDTH, BATCH, _DECAY, _BLOCK = 32, 256, 0.02, 1024
_MOST_DIRECT = 4096
"""More weights on the linear path would cost a kernel more than the rest of the network."""


class Trainer:
    """A network that is being fitted.

    Args:
        sample: Inputs, by row, whose spread standardises them.
        fields: So many of the first inputs start with small weights, and bear the `ridge` penalty.
        unit: About the size of an output.
    """

    def __init__(
        self,
        sample: Floats,
        fields: int,
        outputs: int,
        unit: float,
        ridge: float,
        rng: np.random.Generator,
        width: int = _WIDTH,
    ) -> None:
        # Outliers do not set the scale, unless nothing else varies.
        bulk = np.clip(sample, *np.quantile(sample, [0.005, 0.995], axis=0))
        spread = np.where(bulk.std(axis=0) > 0, bulk.std(axis=0), np.ptp(sample, axis=0) / 4)
        self._centre = bulk.mean(axis=0)
        self._scale = np.where(spread > 1e-9 * abs(self._centre), spread, 1 + abs(self._centre))
        self._unit, self._rng = np.float32(unit), rng
        self._fields, self._ridge = fields, ridge * BATCH
        trusted = np.where(np.arange(sample.shape[1]) < fields, min(1, 2 / fields**0.5), 1.0)
        sizes = len(trusted), width, width, outputs + 1
        shapes = [(inputs + 1, own) for inputs, own in pairwise(sizes)]
        shapes += [(min(len(trusted), max(_MOST_DIRECT // outputs, 1)), outputs)]
        self._optimiser = Soap(shapes)
        self._layers, self._gradients = self._optimiser.layers, self._optimiser.gradients
        first, second = self._layers[:2]
        first[:-1] = rng.standard_normal(first[:-1].shape) * trusted[:, None]
        first[:-1] /= np.linalg.norm(trusted)
        first[-1] = rng.standard_normal(width)
        second[:-1] = rng.standard_normal(second[:-1].shape) / width**0.5
        self._layers[2][-1, -1] = 1.0

    @property
    def network(self) -> Network:
        first, second, last, direct = (layer.astype(float) for layer in self._layers)
        last[:, :-1] *= self._unit
        return Network(self._centre, self._scale, (first, second, last), direct * self._unit)

    def raise_by(self, offset: float) -> None:
        self._layers[2][-1, :-1] += offset / self._unit

    def standardised(self, rows: Floats) -> Singles:
        x = (rows - self._centre) / self._scale
        return np.clip(x, -FARTHEST_INPUT, FARTHEST_INPUT).astype(np.float32)

    def __call__(self, x: Singles) -> Floats:
        """The outputs alone. Rows go in blocks that stay in the cache, and are changed in place."""
        out, (*hidden, last, direct) = np.empty((len(x), self._layers[3].shape[1])), self._layers
        for first in range(0, len(x), _BLOCK):
            signal = rows = x[first : first + _BLOCK]
            for k, layer in enumerate(hidden):
                summed = signal @ (layer[:-1] * 0.5 if k else layer[:-1])
                summed += layer[-1]
                signal = summed * summed
                signal += 1
                np.sqrt(signal, out=signal)
                signal += summed  # twice the ramp
            own = signal @ (last[:-1] * 0.5) + last[-1]
            linear = rows[:, -len(direct) :] @ direct
            out[first : first + _BLOCK] = (own[:, :-1] + own[:, -1:] * linear) * self._unit
        return out

    def _forward(self, x: Singles) -> tuple[Singles, list[Singles], list[Singles]]:
        """The outputs, each layer's inputs, and the slopes of the ramps."""
        signals, slopes = [x], []
        for layer in self._layers[:2]:
            summed = signals[-1] @ layer[:-1] + layer[-1]
            root = np.sqrt(summed * summed + 1)
            signals.append(0.5 * (summed + root))
            slopes.append(signals[-1] / root)
        out = signals[-1] @ self._layers[2][:-1] + self._layers[2][-1]
        gate, linear = out[:, -1:], x[:, -len(self._layers[3]) :] @ self._layers[3]
        return (out[:, :-1] + gate * linear) * self._unit, signals, [*slopes, gate, linear]

    def gradients(self, x: Singles) -> Floats:
        """Of the sum of the outputs, by the inputs before they were standardised."""
        (first, second, last, direct), (*ramps, gate, linear) = self._layers, self._forward(x)[2]
        back = last[:-1, :-1].sum(axis=1) + linear.sum(axis=1, keepdims=True) * last[:-1, -1]
        back = ((back * ramps[1]) @ second[:-1].T * ramps[0]) @ first[:-1].T
        back[:, -len(direct) :] += gate * direct.sum(axis=1)
        return back * (abs(x) < FARTHEST_INPUT) * (self._unit / self._scale)

    def fit(self, x: Singles, slope: Slope, steps: int, rates: tuple[float, float]) -> None:
        """The learning rate goes evenly from the first to the last of the `rates`."""
        batches = self._rng.integers(len(x), size=(steps, BATCH))
        for rows, rate in zip(batches, np.linspace(*rates, steps).tolist(), strict=True):
            out, signals, slopes = self._forward(x[rows])
            back = slope(out, rows).astype(np.float32)
            read = signals[0][:, -len(self._layers[3]) :]
            np.matmul(read.T, back * slopes[2], out=self._gradients[3])
            back = np.column_stack([back, np.einsum("ij,ij->i", back, slopes[3])])
            for k in (2, 1, 0):
                np.matmul(signals[k].T, back, out=self._gradients[k][:-1])
                back.sum(axis=0, out=self._gradients[k][-1])
                if k:
                    back = back @ self._layers[k][:-1].T * slopes[k - 1]
            self._step(rate)

    def _step(self, rate: float) -> None:
        unread = len(self._centre) - len(self._layers[3])
        for k, fields in (0, self._fields), (3, max(self._fields - unread, 0)):
            self._gradients[k][:fields] += self._ridge * self._layers[k][:fields]
        self._optimiser.step(rate)
        for layer in self._layers[:3]:
            layer[:-1] *= 1 - rate * _DECAY
