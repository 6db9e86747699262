"""Applies a rule once to given chains, on a backend."""

from contextlib import closing

import numpy as np

from gpu_raresim._backends import open_backend
from gpu_raresim._backends.contract import Program, Run, Shape
from gpu_raresim._backends.words import from_words, to_words
from gpu_raresim._points import NO_POINTS


def stepped(rule, columns, values, backend):
    """All `columns` afterwards, by name. `values` has an array for each."""
    given = zip(values, columns.values(), strict=True)
    words = np.array([to_words(column, dtype) for column, dtype in given])
    backend = open_backend(backend, 1) if isinstance(backend, str) else backend
    with closing(backend.open(Shape(*words.shape, branches=False), 1)) as population:
        population.load(words, np.array([words.shape[1]]))
        run = Run(np.zeros(1, np.uint64), np.zeros((1, 0)), 0, 1, np.zeros(1))
        population.run(Program(rule, columns, NO_POINTS), run)
        rows = zip(columns.items(), population.read(False)[0], strict=True)
        return {name: from_words(row, dtype).copy() for (name, dtype), row in rows}
