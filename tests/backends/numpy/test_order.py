import numpy as np
import pytest

from gpu_raresim._backends.contract import Order
from gpu_raresim._backends.numpy import order
from gpu_raresim._backends.numpy.segments import Segments

RNG = np.random.default_rng(1)
N = 4096
NORMAL = RNG.normal(size=N)


def sort(keys, how=Order.LEXICOGRAPHIC):
    with np.errstate(all="ignore"):
        return order.sort([1.0 * key for key in keys], how, Segments(np.array([len(keys[0])])))


@pytest.mark.parametrize(
    "key",
    [
        NORMAL,
        np.exp(3 * NORMAL),
        np.where(np.arange(N) % 1000 == 0, 1e300, NORMAL),
        10 ** RNG.uniform(-20, 20, N),
        np.sign(NORMAL) * 10 ** RNG.uniform(-20, 20, N),
        1e9 + NORMAL,
    ],
    ids=["normal", "skewed", "outliers", "40 orders", "signed 40 orders", "offset"],
)
def test_short_codes_leave_each_chain_near_its_true_rank(key):
    true_rank = np.argsort(np.argsort(key))
    assert np.abs(true_rank[sort([key])] - np.arange(N)).mean() < N / 100


def test_tuples_of_integers_sort_lexicographically_and_stably():
    keys = [RNG.integers(0, top, N) for top in (20, 5, 9)]
    np.testing.assert_array_equal(sort(keys), np.lexsort(keys[::-1]))


@pytest.mark.parametrize("axes", [2, 3])
def test_the_hilbert_curve_moves_one_cell_at_a_time(axes, monkeypatch):
    side = 2 ** (12 // axes)
    cells = np.indices((side,) * axes).reshape(axes, -1)
    monkeypatch.setattr(order.quantise, "soft_code", lambda key, *_: key.astype(np.int64))
    path = cells[:, sort(list(cells), Order.HILBERT)]
    assert (np.abs(np.diff(path)).sum(axis=0) == 1).all()


def test_the_batch_sort_cuts_by_one_key_and_sorts_each_batch_by_the_next():
    second = RNG.normal(size=N)
    ranking = sort([NORMAL, second], Order.BATCH).reshape(64, 64)
    assert (np.diff(NORMAL[ranking].mean(axis=1)) > 0).all()
    assert np.diff(second[ranking], axis=1).min() > -0.02
