"""The log densities of the laws in `rs.dist`, and a way to listen to a step's draws.

Each takes the draw and the law's parameters. Terms that depend on the draw alone are left out.
"""

import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpu_raresim._compiler import special

F = TypeVar("F", bound=Callable[..., Any])


class Call(NamedTuple):
    """Of a law that has a density."""

    inverse: Callable[..., Any]
    density: Callable[..., Any]
    u: Any
    parameters: Sequence[Any]

    @property
    def is_whole(self) -> bool:
        return self.density in (bernoulli, binomial, geometric, poisson)

    def drawn(self) -> Any:
        with listening(None):
            return self.inverse(self.u, *self.parameters)


Listener = Callable[[Call], Any]
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """A block in which this gives the draws of every law that has a density."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def having(density: Callable[..., Any]) -> Callable[[F], F]:
    """Decorates an inverse CDF, whose support must not depend on its float parameters."""

    def decorate(inverse: F) -> F:
        signature = inspect.signature(inverse)

        @functools.wraps(inverse)
        def law(*arguments: Any, **options: Any) -> Any:
            if (listener := _listener.get()) is None:
                return inverse(*arguments, **options)
            (bound := signature.bind(*arguments, **options)).apply_defaults()
            return listener(Call(inverse, density, bound.args[0], bound.args[1:]))

        return law  # type: ignore[return-value]

    return decorate


def normal(y: Any, mean: Any, std: Any) -> Any:
    return -0.5 * np.square((y - mean) / std) - np.log(std)


def lognormal(y: Any, mean: Any, std: Any) -> Any:
    return normal(np.log(y), mean, std)


def exponential(y: Any, rate: Any) -> Any:
    return np.log(rate) - rate * y


def weibull(y: Any, shape: Any, scale: Any) -> Any:
    log = shape * np.log(y / scale)
    return np.log(shape) + log - np.exp(log)


def gamma(y: Any, shape: Any, scale: Any) -> Any:
    return shape * np.log(y / scale) - y / scale - special.gammaln(shape)


def bernoulli(y: Any, p: Any) -> Any:
    return binomial(y, 1.0, p)


def binomial(y: Any, trials: Any, p: Any) -> Any:
    return y * np.log(p) + (trials - y) * np.log1p(-p)


def geometric(y: Any, p: Any) -> Any:
    return binomial(1.0, y, p)


def poisson(y: Any, mean: Any) -> Any:
    return y * np.log(mean) - mean
