"""Generated programs give on every backend what plain Python gives."""

import runpy

import numpy as np
import pytest

import gpu_raresim as rs
from gpu_raresim._backends.contract import Move
from gpu_raresim._dynamics import build_process
from tests.compiler import programs
from tests.compiler.stepping import stepped

CHAINS = 21


def check(seed, backend, folder):
    size, random = (4, 11)[seed % 2], np.random.default_rng(seed)
    (path := folder / f"program_{seed}.py").write_text(text := programs.source(seed, size))
    step = runpy.run_path(str(path))["step"]
    x, a, m = (random.normal(size=(CHAINS, *shape)) for shape in ((), (size,), (3, 3)))
    n, u = random.integers(-(10**9), 10**9, CHAINS), random.random((CHAINS, 2))
    # Python's own integers are the truth.
    moved = [step((x[i], int(n[i]), a[i].copy(), m[i].copy()), u[i]) for i in range(CHAINS)]
    expected = [np.concatenate([np.ravel(field) for field in state]) for state in moved]

    chain = rs.Chain((x[0], int(n[0]), a[0], m[0]), step, 2)
    process = build_process(rs.Expectation(chain, lambda state: state[0], 1))
    assert process.black_box is None, text
    columns = {name: process.columns[name] for name in process.fields}
    columns |= dict.fromkeys(("u0", "u1"), u.dtype)

    def rule(s):
        return Move({**s.chain, **process.move(s.chain, [s.chain["u0"], s.chain["u1"]]).chain})

    after = stepped(rule, columns, [x, n, *a.T, *m.reshape(-1, 9).T, *u.T], backend)
    found = np.transpose([after[name] for name in process.fields])
    # Only a large integer that becomes a float may round otherwise.
    np.testing.assert_allclose(found, expected, 1e-12, 1e-13, err_msg=text)


@pytest.mark.parametrize("seed", range(6))
def test_on_every_backend(seed, backend, tmp_path):
    check(seed, backend, tmp_path)


@pytest.mark.parametrize("seed", range(6, 50))
def test_many_in_numpy(seed, tmp_path):
    check(seed, "numpy", tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6, 20))
@pytest.mark.parametrize(
    "backend", ["cpu", "cuda", pytest.param("device", marks=pytest.mark.gpu)], indirect=True
)
def test_more_compiled(seed, backend, tmp_path):
    check(seed, backend, tmp_path)
