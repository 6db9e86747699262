"""A kernel takes the same jumps as NumPy, whether it reads their changes in a table or not."""

import numpy as np
import pytest

import gpu_raresim as rs
from gpu_raresim._backends.lowering import lower
from gpu_raresim._estimate.plan import draft_plan

RANDOM = np.random.default_rng(1)


def network(form, reactions, species, largest, start=0):
    changes = RANDOM.integers(-largest, largest + 1, (reactions, species))
    changes *= RANDOM.random(changes.shape) < 0.4
    changes[0], speeds = -largest, RANDOM.random(reactions)

    def rates(x):
        return [speed * (x[k % species] <= start + largest) for k, speed in enumerate(speeds)]

    def as_matrix(x):
        return [rs.Jump(np.stack(rates(x)), x + changes)]

    def as_arrays(x):
        return [rs.Jump(rate, x - row) for rate, row in zip(rates(x), -changes, strict=True)]

    def as_tuples(x):
        moved = [tuple(1 + a + int(b) - 1 for a, b in zip(x, row, strict=True)) for row in changes]
        return list(map(rs.Jump, rates(x), moved))

    jumps = {"matrix": as_matrix, "arrays": as_arrays, "tuples": as_tuples}[form]
    return rs.JumpChain((start,) * species if form == "tuples" else np.full(species, start), jumps)


def agree(chain, payoff):
    """Check that the backends do, and say whether the kernel unpacks a table."""
    problem = rs.Expectation(chain, payoff, steps=12)
    options = {"n": 100, "replications": 2, "seed": 1, "points": rs.MonteCarlo()}
    compiled, plain = (
        rs.estimate(problem, rs.Direct(), backend=name, **options) for name in ("cpu", "numpy")
    )
    np.testing.assert_allclose(compiled.estimates, plain.estimates, rtol=1e-13)
    assert plain.stderr > 0
    program = draft_plan(problem, rs.Direct(), 64, rs.MonteCarlo()).simulator().programs[0]
    return "ULL) - " in lower(program).graph.source


def fingerprint(x):
    return sum(np.sqrt(j + 2) * abs(entry) for j, entry in enumerate(x))


@pytest.mark.parametrize("form", ["matrix", "arrays", "tuples"])
@pytest.mark.parametrize(
    ("reactions", "species", "largest", "start", "tabulated"),
    [
        (6, 5, 1, 0, True),
        (40, 35, 7, 0, True),
        (9, 20, 8, 0, True),
        (5, 3, 2**31 - 1, 0, True),
        (5, 3, 2**31, 0, False),
        (5, 3, 2, 0.5, False),
        (2, 12, 1, 0, False),
    ],
)
def test_constant_changes(form, reactions, species, largest, start, tabulated):
    assert agree(network(form, reactions, species, largest, start), fingerprint) == tabulated


def test_fields_that_are_reset_swapped_or_doubled_stay_out_of_the_table():
    def jumps(x):
        count, a, b, row = x
        return [
            rs.Jump(1.0, (count + 1, b, a + 1, row + 1)),
            rs.Jump(0.5, (count - 2, 0, b, np.roll(row, 1))),
            rs.Jump(
                np.array([0.3, 0.6]),
                (count + np.array([3, 5]), 2 * a, b, row + np.eye(2, 3, 0, int)),
            ),
            rs.Jump(0.2 * (a > 0), (count, 3 - a, b - 1, row)),
        ]

    chain = rs.JumpChain((0, 1, 2, np.arange(3)), jumps)
    assert agree(chain, lambda x: fingerprint([*x[:3], *x[3]]))


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
@pytest.mark.parametrize(
    ("rate", "message"),
    [
        *((bad, r"rate of jumps\(x\)\[1\] is negative") for bad in (-1e-300, np.inf, np.nan)),
        (1e308, "add up to infinity"),
    ],
)
def test_a_bad_rate_is_named(backend, rate, message):
    def jumps(x):
        late = np.where(x > 20, rate, 0.0)
        return [rs.Jump(1.0, x + 1), rs.Jump(late, x), rs.Jump(abs(late), x)]

    problem = rs.Expectation(rs.JumpChain(0, jumps), lambda x: x, steps=30)
    with pytest.raises(rs.ModelError, match=message):
        rs.estimate(problem, rs.Direct(), n=16, backend=backend)
