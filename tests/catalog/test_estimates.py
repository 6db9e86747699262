import pytest

import gpu_raresim as rs

CASES = [
    ("ou", {}, "paper", 2**10),
    ("tandem", {}, "paper", 2**12),
    ("tandem", {"score": "h1", "level": 12}, "paper", 2**12),
    ("tandem", {"score": "h2", "level": 12}, "paper", 2**10),
    ("mm1", {}, rs.Direct(biasing=rs.InverseBiasing()), 2**10),
    ("hrms", {"components": 20}, rs.Direct(biasing=rs.InverseBiasing()), 2**10),
    ("hrms", {"components": (3, 3, 3)}, rs.Direct(biasing=rs.BalancedBiasing()), 2**10),
    ("database", {}, rs.Direct(biasing=rs.BalancedBiasing()), 2**12),
    ("flow_line", {}, "paper", 2**13),
    ("brownian", {"dt": 0.5}, rs.FixedEffort(levels=range(2, 12)), 2**12),
    ("self_avoiding_walk", {"steps": 22}, rs.FixedEffort(levels=range(3, 22, 3)), 2**11),
    ("asian", {}, rs.Direct(), 2**12),
]


@pytest.mark.parametrize(("name", "parameters", "method", "n"), CASES)
def test_estimate_meets_the_true_value(name, parameters, method, n):
    problem = getattr(rs.catalog, name)(**parameters)
    if method == "paper":
        method = rs.FixedEffort(levels=problem.levels)
    result = rs.estimate(problem, method, n=n, replications=24, backend="cpu", seed=1)
    assert abs(result.value - problem.exact) < 4 * result.stderr
    assert result.stderr < 0.02 * problem.exact
