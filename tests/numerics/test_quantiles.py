"""The two quantiles that the package computes itself, against SciPy's."""

import numpy as np
import pytest
from scipy import special

from gpu_raresim._numerics import normal
from gpu_raresim._results.summary import student_factor


def test_the_normal_quantile():
    rng = np.random.default_rng(1)
    tails = 10 ** -rng.uniform(0, 320, 5000)
    u = np.concatenate([rng.random(5000), tails, 1 - tails, [0, 0.5, 1, -1, 2, np.nan]])
    np.testing.assert_allclose(normal.quantile(u), special.ndtri(u), rtol=2e-15)
    assert normal.quantile(u[:6].reshape(2, 3)).shape == (2, 3)
    assert isinstance(normal.quantile(0.3), float)


@pytest.mark.parametrize("freedom", [1, 1.3, 2, 4.5, 19, 1000, 2**24])
def test_students_factor(freedom):
    assert student_factor(freedom + 1) == pytest.approx(special.stdtrit(freedom, 0.975), rel=1e-7)
