"""The job that the GPU benchmarks measure: fixed effort on `ou`, with the paper's levels."""

from contextlib import contextmanager, suppress
from copy import copy

import gpu_raresim as rs

PROBLEM = rs.catalog.ou()
METHOD = rs.FixedEffort(PROBLEM.levels)


class _ReachedError(Exception):
    pass


@contextmanager
def first_stage(backend, n):
    """Give the population, program and run of a real estimate, just before its first step."""
    found = []

    def open_watched(shape, replications):
        population = backend.open(shape, replications)
        watched = copy(population)

        def run(program, request):
            if request.last - request.first == 1:  # a regrouping, not a step of the model
                return population.run(program, request)
            found.extend((population, program, request))
            raise _ReachedError

        watched.run, watched.close = run, lambda: None
        return watched

    spy = copy(backend)
    spy.open = open_watched
    with suppress(_ReachedError):
        rs.estimate(PROBLEM, METHOD, n=n, replications=1, seed=1, backend=spy)
    try:
        yield found
    finally:
        found[0].close()
