"""Generated programs give on every backend what plain Python gives."""

import runpy
from contextlib import closing

import numpy as np
import pytest

import gpu_raresim as rs
from gpu_raresim._backends import open_backend
from gpu_raresim._backends.contract import Move, Program, Run, Shape
from gpu_raresim._backends.words import from_words, to_words
from gpu_raresim._dynamics import build_process
from gpu_raresim._points import NO_POINTS
from tests.compiler import programs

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

    given = zip([x, n, *a.T, *m.reshape(-1, 9).T, *u.T], columns.values(), strict=True)
    words = np.array([to_words(column, dtype) for column, dtype in given])
    backend = open_backend(backend, 1) if isinstance(backend, str) else backend
    with closing(backend.open(Shape(*words.shape, branches=False), 1)) as population:
        population.load(words, np.array([CHAINS]))
        run = Run(np.zeros(1, np.uint64), np.zeros((1, 0)), 0, 1, np.zeros(1))
        population.run(Program(rule, columns, NO_POINTS), run)
        rows = zip(population.read(False)[0], columns.values(), strict=True)
        found = np.transpose([from_words(row, dtype) for row, dtype in rows][:-2])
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
