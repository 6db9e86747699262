"""Code that cannot be traced gets an error at its line, with the spelling to use."""

import math

import numpy as np
import pytest
import scipy.special
import scipy.stats

from gpu_raresim._errors import TraceError
from gpu_raresim._tracing import trace, user_line

TABLE = np.array([1.0, 2.0, 3.0])


def assign(x, i):
    x[x > 0] = 0


def add_in_place(x, i):
    i += x


MISTAKES = [
    (lambda x, i: 1 if x > 0 else 0, "np.where"),
    (lambda x, i: x > 0 and i > 0, "a & b"),
    (lambda x, i: not x, "~a"),
    (lambda x, i: 0 < x < 1, "(a < x) & (x < b)"),
    (lambda x, i: x > 0 & x, "brackets"),
    (lambda x, i: max(x, 0), "np.maximum"),
    (lambda x, i: i in (1, 2), "np.isin"),
    (lambda x, i: math.exp(x), "np.exp"),
    (lambda x, i: float(x), "astype(float)"),
    (lambda x, i: int(x), "astype(int)"),
    (lambda x, i: round(x), "np.round"),
    (lambda x, i: [1, 2][i], "np.take"),
    (lambda x, i: TABLE[i], "np.take"),
    (lambda x, i: TABLE.take(i), "np.take"),
    (lambda x, i: {0: 1}[i], "np.take"),
    (lambda x, i: range(i), "fixed bound"),
    (lambda x, i: x[0], "make `start` a tuple"),
    (lambda x, i: [*x], "one chain at a time"),
    (assign, "np.where(mask, value, x)"),
    (add_in_place, "x = x + y"),
    (lambda x, i: x.shape, "np.zeros_like"),
    (lambda x, i: len(x), "np.zeros_like"),
    (lambda x, i: np.array([x, x]), "the tuple (x, y)"),
    (lambda x, i: np.sum([x, x], axis=0), "sum([x, y])"),
    (lambda x, i: x.mean(), "one chain at a time"),
    (lambda x, i: np.max(x), "one chain at a time"),
    (lambda x, i: np.add.reduce(x), "one chain at a time"),
    (lambda x, i: np.where(x > 0), "np.where(condition, x, y)"),
    (lambda x, i: x + TABLE, "single numbers"),
    (lambda x, i: np.where(x > 0, [1, 2], 0), "single numbers"),
    (lambda x, i: x + 1j, "real number"),
    (lambda x, i: x + None, "real number"),
    (lambda x, i: i + 2**63, "Write a float"),
    (lambda x, i: i**-1, "astype(float)"),
    (lambda x, i: np.add(x, 1, where=x > 0), "np.where"),
    (lambda x, i: np.add(x, 1, out=np.zeros(1)), "x = x + y"),
    (lambda x, i: scipy.special.j0(x), "j0"),
    (lambda x, i: scipy.stats.norm.ppf(x), "rs.dist"),
    (lambda x, i: x.astype(np.float32), "float32"),
    (lambda x, i: np.exp(x > 0), "float16"),
    (lambda x, i: np.take(TABLE.astype(np.float32), i), "float32"),
    (lambda x, i: np.take(TABLE, x), "astype(int)"),
    (lambda x, i: np.take([x, x], i), "np.choose"),
    (lambda x, i: np.take([], i), "empty"),
    (lambda x, i: np.take(np.eye(2), i, axis=0), "columns"),
    (lambda x, i: np.take(TABLE, i, mode="near"), '"clip"'),
    (lambda x, i: np.take(np.broadcast_to(0.0, 2**40), i), "limit of 67,108,864"),
    (lambda x, i: np.searchsorted(TABLE[::-1], x), "rising order"),
    (lambda x, i: np.interp(x, TABLE, TABLE, period=1), "period"),
    (lambda x, i: np.select([i], [x]), "must be bool"),
    (lambda x, i: sum(x for _ in range(10**9)), "limit of 20,000"),
]


def refusal(function):
    with pytest.raises(TraceError) as caught:
        trace(lambda v: [function(*v)], [float, int])
    return str(caught.value)


@pytest.mark.parametrize(("mistake", "advice"), MISTAKES, ids=range(len(MISTAKES)))
def test_the_error_has_the_line_and_the_remedy(mistake, advice):
    location, reason = refusal(mistake).split("\n", 1)
    line = mistake.__code__.co_firstlineno + (mistake.__name__ != "<lambda>")
    with open(__file__) as source:
        assert location == f"{__file__}:{line}: {source.readlines()[line - 1].strip()}"
    assert advice in reason


def test_code_without_a_file_is_located_by_line_and_name():
    namespace = {}
    exec(compile("def step(x, i):\n    return max(x, 0)", "<stdin>", "exec"), namespace)
    assert refusal(namespace["step"]).startswith("<stdin>:2: in step\n")


def test_a_value_from_another_trace_is_refused():
    kept = []
    trace(lambda v: kept.extend(v) or v, [float])
    for use in (lambda x, i: x + kept[0], lambda x, i: kept[0] * 2, lambda x, i: kept[0]):
        assert "kept from another call" in refusal(use)


def test_user_line_skips_library_frames_of_an_error():
    with pytest.raises(IndexError) as caught:
        np.take(TABLE, 7)
    assert user_line(caught.value).endswith(": np.take(TABLE, 7)")


def test_a_mistyped_attribute_is_an_attribute_error():
    with pytest.raises(AttributeError, match="queue"):
        trace(lambda v: [v[0].queue], [float])
