"""Reverse mode agrees with differences of plain Python, on every backend."""

import runpy

import numpy as np
import pytest
from scipy import special

import gpu_raresim as rs
from gpu_raresim import _compiler
from gpu_raresim._backends.contract import Move
from gpu_raresim._dynamics import build_process
from gpu_raresim._errors import TraceError
from tests.compiler import programs
from tests.compiler.stepping import stepped

CHAINS, NUDGE, FLOAT = 13, 1e-6, np.dtype(float)


def gradient_of(rule, columns):
    dtypes = list(columns.values())
    by = [k for k, dtype in enumerate(dtypes) if dtype == FLOAT]
    return _compiler.Gradient(lambda x: rule(dict(zip(columns, x, strict=True))), dtypes, by)


def on_the_engine(rule, given, backend):
    """Each float column is replaced with the derivative by it."""
    columns = {name: x.dtype for name, x in given.items()}
    floats = [name for name, dtype in columns.items() if dtype == FLOAT]

    gradient = gradient_of(rule, columns)

    def slopes(s):
        found = gradient([s.chain[name] for name in columns])
        return Move({**s.chain, **dict(zip(floats, found, strict=True))})

    after = stepped(slopes, columns, given.values(), backend)
    return np.transpose([after[name] for name in floats])


def assert_like_differences(found, function, points, text=""):
    """`function` takes a row and its number. At a kink, any slope between the sides' will do."""
    for i, (slopes, point) in enumerate(zip(found, points, strict=True)):
        here, nudges = function(point, i), NUDGE * np.eye(len(point))
        up = np.array([function(point + e, i) - here for e in nudges]) / NUDGE
        down = np.array([here - function(point - e, i) for e in nudges]) / NUDGE
        slack = 1e-4 * (1 + abs(up)) + 1e-8 * abs(here)
        is_within = (slopes >= np.minimum(up, down) - slack) & (
            slopes <= np.maximum(up, down) + slack
        )
        assert is_within.all(), f"{slopes} is not {up}\n{text}"


def check_program(seed, backend, folder):
    size, random = (4, 11)[seed % 2], np.random.default_rng(seed)
    text = programs.source(seed, size, unrolled=True)
    (path := folder / f"program_{seed}.py").write_text(text)
    step = runpy.run_path(str(path))["step"]
    n = random.integers(-(10**9), 10**9, CHAINS)
    points = np.hstack([random.normal(size=(CHAINS, size + 10)), random.random((CHAINS, 2))])
    weights = random.normal(size=size + 10)

    def state_of(point, i):
        return point[0], int(n[i]), point[1 : size + 1].copy(), point[-11:-2].reshape(3, 3).copy()

    def function(point, i):
        x, _, a, m = step(state_of(point, i), point[-2:])
        return weights @ [x, *a, *m.ravel()]

    chain = rs.Chain(state_of(points[0], 0), step, 2)
    process = build_process(rs.Expectation(chain, lambda state: state[0], 1))
    first, _, *others = process.fields

    def rule(chain):
        moved = process.move(chain, [chain["u0"], chain["u1"]]).chain
        return sum(w * moved[name] for w, name in zip(weights, [first, *others], strict=True))

    given = zip([*process.fields, "u0", "u1"], [points[:, 0], n, *points.T[1:]], strict=True)
    assert_like_differences(on_the_engine(rule, dict(given), backend), function, points, text)


@pytest.mark.parametrize("seed", range(4))
def test_generated_programs_on_every_backend(seed, backend, tmp_path):
    check_program(seed, backend, tmp_path)


@pytest.mark.parametrize("seed", range(4, 40))
def test_many_generated_programs(seed, tmp_path):
    check_program(seed, "numpy", tmp_path)


MATRIX = np.cos(np.arange(144.0)).reshape(12, 12)
FUNCTIONS = {
    "arithmetic": lambda a: (a[0] - a[1]) * a[2] / a[3] + (-a[4]) ** 2 + a[5] ** a[6] + a[7] % a[8],
    "exponentials": lambda a: np.exp(a[0]) * np.expm1(a[1]) + np.logaddexp(a[2], a[3]),
    "logarithms": lambda a: np.log(a[0]) * np.log1p(a[1]) + np.log2(a[2]) * np.sqrt(a[3]),
    "angles": lambda a: np.sin(a[0]) * np.cos(a[1]) + np.tanh(a[2]) + np.arctan2(a[3], a[4]),
    "signs": lambda a: abs(a[0] - a[1]) + np.copysign(a[2], a[3] - 0.5) + np.floor(9 * a[4]),
    "special": lambda a: special.ndtr(a[0]) * special.ndtri(a[1]) + special.expit(a[2]),
    "no rule": lambda a: special.gammaln(a[0]) * special.erf(a[1]) + np.hypot(a[2], a[3]),
    "a side that is NaN": lambda a: np.where(a[0] > 0.5, np.sqrt(a[0] - 0.5) * a[1], a[2]),
    "reductions": lambda a: a.sum() * a.prod() + a.max() * a.min() + a.std(),
    "along an axis": lambda a: a.reshape(3, 4).max(axis=0) @ a.reshape(4, 3).prod(axis=1),
    "scans": lambda a: np.cumsum(a) @ np.cumprod(a) + np.maximum.accumulate(a) @ a,
    "a constant matrix": lambda a: np.tanh(MATRIX @ a) @ a,
    "a matrix that varies": lambda a: (a.reshape(3, 4) @ a.reshape(4, 3)).sum(),
    "neighbours": lambda a: ((np.roll(a, 1) - np.roll(a, -2)) * a) @ MATRIX[0] + np.diff(a).max(),
    "places that vary": lambda a: a[a.argmax() - 1] * a[int(12 * a[0])] + np.sort(a) @ MATRIX[0],
    "a table": lambda a: np.interp(a[0], np.linspace(0, 1, 12), MATRIX[0]) * a[1],
}


def rule_of(function, size):
    chain = rs.Chain(np.full(size, 0.5), lambda a, u: a, 1)
    process = build_process(rs.Expectation(chain, function, 1))
    return process, lambda chain: process.paid(chain, True)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_rule(name, backend):
    function = FUNCTIONS[name]
    points = np.random.default_rng(0).uniform(0.05, 0.95, (CHAINS, 12))
    process, rule = rule_of(function, 12)
    found = on_the_engine(rule, dict(zip(process.fields, points.T, strict=True)), backend)
    with np.errstate(invalid="ignore"):
        assert_like_differences(found, lambda point, i: function(point), points)


def lorenz(a):
    return np.square(a + 0.01 * ((np.roll(a, -1) - np.roll(a, 2)) * np.roll(a, 1) - a + 8)).sum()


@pytest.mark.parametrize("size", [3, 30, 1000])
@pytest.mark.parametrize(
    "function",
    [lorenz, lambda a: np.exp(np.cumsum(a)).mean(), lambda a: np.tanh(a * a[::-1]).max()],
)
def test_it_costs_a_few_evaluations_at_any_width(function, size):
    process, rule = rule_of(function, size)

    def value(inputs):
        return rule(dict(zip(process.fields, inputs, strict=True)))

    plain = _compiler.trace(lambda x: [value(x)], [FLOAT] * size)
    back = _compiler.trace(gradient_of(rule, dict.fromkeys(process.fields, FLOAT)), [FLOAT] * size)
    assert back.cost <= 5 * plain.cost


def test_a_loop_has_no_derivative():
    def halved(a):
        x = a[0]
        while x > 0.01:
            x = x / 2
        return x

    process, rule = rule_of(halved, 2)
    with pytest.raises(TraceError, match="loop"):
        on_the_engine(rule, dict.fromkeys(process.fields, np.ones(CHAINS)), "numpy")
