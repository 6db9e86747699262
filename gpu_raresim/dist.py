"""Inverse CDFs: each turns a uniform u in (0, 1) into a draw, and never falls as u rises.

They work alike on numbers, on arrays and in compiled models, where a parameter may depend on the
state, and they map over a vector of uniforms or of parameters. A parameter out of range raises
ModelError. Counts and indices are int64.
"""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from gpu_raresim._compiler import (
    SINGLES,
    Array,
    Tracer,
    as_array,
    cast,
    dtype_of,
    elementwise,
    fail_if,
    is_traced,
    mapped,
    uniforms,
)
from gpu_raresim._errors import ModelError
from gpu_raresim._numerics import counts, densities, shaped_tables, wholes
from gpu_raresim._numerics.normal import quantile as _standard_normal

__all__ = [
    "bernoulli",
    "beta",
    "binomial",
    "chi_square",
    "choice",
    "exponential",
    "from_scipy",
    "gamma",
    "geometric",
    "lognormal",
    "normal",
    "pareto",
    "poisson",
    "student_t",
    "uniform",
    "weibull",
]

_RANGES: dict[str, Callable[[Any], Any]] = {
    "finite": np.isfinite,
    "finite and at least 0": lambda x: (x >= 0) & (x < np.inf),
    "finite and above 0": lambda x: (x > 0) & (x < np.inf),
    "at least 0": lambda x: x >= 0,
    "in (0, 1)": lambda x: (x > 0) & (x < 1),
    "in [0, 1]": lambda x: (x >= 0) & (x <= 1),
    "in [1e-6, 1e8]": lambda x: (x >= 1e-6) & (x <= 1e8),
    # Below this, a geometric count may not fit in int64.
    "in [1e-17, 1]": lambda x: (x >= 1e-17) & (x <= 1),
    "in [0, 1e15]": lambda x: (x >= 0) & (x <= counts.LARGEST_COUNT),
    "whole and in [0, 1e15]": lambda x: (x >= 0) & (x <= counts.LARGEST_COUNT) & (x == np.floor(x)),
}

# With more constant weights than this, a search is quicker than comparing with each.
_FEW_WEIGHTS = 8
_LEAST = np.finfo(np.float64).smallest_subnormal


def _real(value: Any, name: str) -> Any:
    if dtype_of(value).kind not in "biuf":
        raise ModelError(f"{name} must be a real number; got {value!r}.")
    return value if uniforms.is_two_sided(value) else cast(value, np.float64)


def _checked(law: str, name: str, value: Any, allowed: str) -> Any:
    """`value` as float64, after checking that it is in the range `allowed`."""
    if type(value) is float and _RANGES[allowed](value):  # the usual case, at a tenth of the cost
        return np.float64(value)
    value = _real(value, f"rs.dist.{law}: {name}")

    def describe(chain: int) -> str:
        return f"rs.dist.{law}: {name} must be {allowed}; got {np.ravel(value)[chain]}."

    fail_if(~_RANGES[allowed](value), describe)
    return value


def _sides(u: Any) -> tuple[Any, Any]:
    """Its distances from 0 and from 1. A two-sided uniform has all digits of both."""
    return (u, 1 - u) if isinstance(u, Tracer) else (np.asarray(u), np.asarray(1 - u))


def _standard_exponential(u: Any) -> Any:
    return -np.log1p(np.negative(u))


@mapped
def uniform(u: Any, low: Any = 0.0, high: Any = 1.0) -> Any:
    """Uniform between `low` and `high`."""
    low = _checked("uniform", "low", low, "finite")
    high = _checked("uniform", "high", high, "finite")
    return low + u * _checked("uniform", "high - low", high - low, "finite and at least 0")


@densities.having(densities.normal)
@mapped
def normal(u: Any, mean: Any = 0.0, std: Any = 1.0) -> Any:
    """Normal, with standard deviation `std`."""
    mean = _checked("normal", "mean", mean, "finite")
    return mean + _checked("normal", "std", std, "finite and at least 0") * _standard_normal(u)


@densities.having(densities.lognormal)
@mapped
def lognormal(u: Any, mean: Any = 0.0, std: Any = 1.0) -> Any:
    """The exponential of a normal draw; `mean` and `std` are those of the logarithm."""
    mean = _checked("lognormal", "mean", mean, "finite")
    return np.exp(normal(u, mean, _checked("lognormal", "std", std, "finite and at least 0")))


@densities.having(densities.exponential)
@mapped
def exponential(u: Any, rate: Any = 1.0) -> Any:
    """Exponential, with mean 1 / rate. A rate of 0 gives infinity: the event never comes."""
    rate = _checked("exponential", "rate", rate, "at least 0")
    with np.errstate(divide="ignore"):
        return _standard_exponential(u) / abs(rate)


@densities.having(densities.weibull)
@mapped
def weibull(u: Any, shape: Any, scale: Any = 1.0) -> Any:
    """Weibull: P(X > x) = exp(-(x / scale)^shape)."""
    shape = _checked("weibull", "shape", shape, "finite and above 0")
    scale = _checked("weibull", "scale", scale, "finite and above 0")
    return scale * np.float_power(_standard_exponential(u), 1 / shape)


@mapped
def pareto(u: Any, shape: Any, scale: Any = 1.0) -> Any:
    """Pareto: P(X > x) = (scale / x)^shape for x >= scale."""
    shape = _checked("pareto", "shape", shape, "finite and above 0")
    scale = _checked("pareto", "scale", scale, "finite and above 0")
    return scale * np.exp(_standard_exponential(u) / shape)


def _varies(value: Any) -> bool:
    return is_traced(value) and not as_array(value).is_constant


def _of_shapes(law: str, kind: shaped_tables.Kind, u: Any, **shapes: Any) -> Any:
    """A compiled draw reads a table, if the shapes are constants."""

    def checked(*values: Any) -> list[Any]:
        return [_checked(law, *pair, "in [1e-6, 1e8]") for pair in zip(shapes, values, strict=True)]

    def by_root(own: Any, *values: Any) -> Any:
        return kind.exact(*_sides(_checked(law, "u", own, "in (0, 1)")), *checked(*values))

    if is_traced(u) and not any(map(_varies, shapes.values())):
        constants = (np.asarray(as_array(shape)) for shape in shapes.values())
        table = shaped_tables.table_of(kind, *checked(*constants))
        if table:
            draw = mapped(lambda own, at: table.draw(_checked(law, "u", own, "in (0, 1)"), at))
            return draw(u, table.firsts)
    return mapped(by_root)(u, *shapes.values())


@densities.having(densities.gamma)
def gamma(u: Any, shape: Any, scale: Any = 1.0) -> Any:
    """Gamma, with mean shape * scale."""
    scaled = mapped(lambda x, own: _checked("gamma", "scale", own, "finite and at least 0") * x)
    return scaled(_of_shapes("gamma", shaped_tables.GAMMA, u, shape=shape), scale)


def chi_square(u: Any, df: Any) -> Any:
    """Chi-square, with `df` degrees of freedom."""
    return _of_shapes("chi_square", shaped_tables.CHI_SQUARE, u, df=df)


def beta(u: Any, a: Any, b: Any) -> Any:
    """Beta, with mean a / (a + b)."""
    return _of_shapes("beta", shaped_tables.BETA, u, a=a, b=b)


def student_t(u: Any, df: Any) -> Any:
    """Student's t, with `df` degrees of freedom."""
    return _of_shapes("student_t", shaped_tables.STUDENT, u, df=df)


@densities.having(densities.bernoulli)
@mapped
def bernoulli(u: Any, p: Any) -> Any:
    """1 with probability `p`, otherwise 0."""
    return cast(np.subtract(1, u) < _checked("bernoulli", "p", p, "in [0, 1]"), np.int64)


@densities.having(densities.geometric)
@mapped
def geometric(u: Any, p: Any) -> Any:
    """The number of trials up to and including the first success: 1, 2, 3, ..."""
    u = _checked("geometric", "u", u, "in (0, 1)")
    p = _checked("geometric", "p", p, "in [1e-17, 1]")
    with np.errstate(divide="ignore"):
        trials = np.ceil(_standard_exponential(u) / _standard_exponential(p))
    return wholes.drawn(cast(np.clip(trials, 1, 9e18), np.int64))


@densities.having(densities.poisson)
@mapped
def poisson(u: Any, mean: Any) -> Any:
    """Poisson. The time for a draw does not grow with the mean."""
    u = _checked("poisson", "u", u, "in (0, 1)")
    return wholes.drawn(
        counts.poisson(*_sides(u), _checked("poisson", "mean", mean, "in [0, 1e15]"))
    )


@densities.having(densities.binomial)
@mapped
def binomial(u: Any, trials: Any, p: Any) -> Any:
    """The number of successes in `trials` tries, each with probability `p`."""
    u = _checked("binomial", "u", u, "in (0, 1)")
    trials = _checked("binomial", "trials", trials, "whole and in [0, 1e15]")
    return wholes.drawn(
        counts.binomial(*_sides(u), trials, _checked("binomial", "p", p, "in [0, 1]"))
    )


def choice(u: Any, weights: Iterable[Any]) -> Any:
    """An index i, with probability proportional to `weights[i]`. A zero weight is never picked.

    Each weight is a constant or a value that depends on the state. In an array of a model, the
    last axis runs over the weights.
    """
    if is_traced(weights) and not all(isinstance(each, SINGLES) for each in _listed(weights)):
        return _choice_in_array(u, as_array(weights))
    if isinstance(u, Array):
        return elementwise(lambda each: choice(each, weights), u)
    entries = list(weights) if isinstance(weights, Iterable) else []
    if not entries:
        raise ModelError(f"rs.dist.choice: weights must be a list of numbers; got {weights!r}.")
    u = _checked("choice", "u", u, "in [0, 1]")
    searched = len(entries) > _FEW_WEIGHTS and not any(
        isinstance(entry, Tracer) or np.ndim(entry) for entry in entries
    )
    if searched:
        entries = _checked("choice", "each weight", entries, "at least 0")
    else:
        entries = [_checked("choice", "each weight", entry, "at least 0") for entry in entries]

    def index(share: Any, own: Any) -> Any:
        sums: Any = np.cumsum(own) if searched else list(itertools.accumulate(own))
        total = _checked("choice", "the sum of the weights", sums[-1], "finite and above 0")
        # Above 0 and at most the total, the point cannot land on a zero weight at either end.
        point = np.maximum(share * total, _LEAST)
        if searched:
            return np.searchsorted(sums[:-1], point)
        return sum((partial < point for partial in sums[:-1]), np.zeros_like(point, np.int64))

    return _from_either_end(u, entries, index, len(entries), lambda own: own[::-1])


def _from_either_end(
    u: Any, weights: Any, index: Callable[..., Any], count: int, backwards: Callable[[Any], Any]
) -> Any:
    """A tiny last weight shows only to a two-sided uniform, and only when counted from the end."""
    if not uniforms.is_two_sided(u.vector.value if isinstance(u, Array) else u):
        return index(u, weights)
    return np.where(u > 0.5, count - 1 - index(1 - u, backwards(weights)), index(u, weights))[()]


def _listed(weights: Any) -> Any:
    return weights if isinstance(weights, list | tuple) else [weights]


def _choice_in_array(u: Any, weights: Array) -> Any:
    if not (weights.ndim and weights.size):
        raise ModelError(f"rs.dist.choice: weights must be a vector; got {weights!r}.")

    def checked(name: str, value: Any, allowed: str) -> Any:
        return mapped(lambda each: _checked("choice", name, each, allowed))(value)

    def index(share: Any, own: Array) -> Any:
        sums = own.cumsum(-1)
        total = checked("the sum of the weights", sums[..., -1][()], "finite and above 0")
        return (sums[..., :-1] < as_array(np.maximum(share * total, _LEAST))[..., None]).sum(-1)

    u, weights = checked("u", u, "in [0, 1]"), checked("each weight", weights, "at least 0")
    return _from_either_end(u, weights, index, weights.shape[-1], lambda own: own[..., ::-1])


def from_scipy(law: Any) -> Callable[[Any], Any]:
    """The inverse CDF of a SciPy law, such as `stats.gamma(2.5)` or `stats.Normal(mu=2)`.

    It is tabulated once, so call this outside the step. The probability of either tail is right to
    a share of 1e-6, down to 1e-15, and to about 1e-3 beyond, as far as SciPy's functions have
    digits. A law for which that fails is an InputError. A discrete law gives int64.
    """
    from gpu_raresim._numerics.inversion import quantile_of  # scipy.stats is slow to import

    return functools.partial(_tabulated, quantile_of(law))


def _tabulated(quantile: Callable[[Any], Any], u: Any) -> Any:
    draw = mapped(lambda each: quantile(_checked("from_scipy", "u", each, "in (0, 1)")))
    return wholes.drawn(draw(u))
