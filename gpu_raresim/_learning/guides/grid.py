"""For a narrow state: the importance on a grid, and a proposal that looks one step ahead."""

from collections.abc import Iterator

import numpy as np

from gpu_raresim._learning.audit import far_successors
from gpu_raresim._learning.context import Context
from gpu_raresim._learning.fit import LEFT, Axis, Coordinates, LearnedImportance, Table, corners
from gpu_raresim._learning.guides.candidate import Candidate, checked, fallbacks, sampler_of
from gpu_raresim._learning.sampling import following
from gpu_raresim._learning.sampling.following import Sampler, fit_of, with_fit
from gpu_raresim._learning.sampling.successors import Chains, by_jumps, join, select, size
from gpu_raresim._learning.solving import axes, regression
from gpu_raresim._learning.solving.design import Basis
from gpu_raresim._learning.solving.equation import FLOOR
from gpu_raresim._learning.solving.grid import MOST_AXES, MOST_FLAGS, Grid
from gpu_raresim._learning.solving.schedule import Schedule
from gpu_raresim._pilots.genealogy import systematic

_STATES, _MOST_PASSES, _SETTLED = 1000, 3, 0.3
_CORRECTION_STATES, _CORRECTION_KNOTS, _MOST_CORRECTIONS = 6000, 8, 2
_MOST_SCHEDULED_STEPS, _MOST_HOST_STEPS = 5000, 300
_LEAST_CALLS = 1e6
_FEW_UNIFORMS = 4
"""Quadrature over more is slow and rough, so the other guides go first."""


def offer(context: Context) -> Iterator[list[Candidate]]:
    if context.process.uniforms > _FEW_UNIFORMS:
        yield []
    if not (context.affords(_LEAST_CALLS) and (sampler := _learned(context))):
        return
    yield checked(context, sampler)
    for _ in range(_MOST_CORRECTIONS):
        sampler = _corrected(context, sampler)
        yield checked(context, sampler)
    yield from fallbacks(context, sampler)


def _learned(context: Context) -> Sampler | None:
    """Solve, follow the solution, and solve again with knots where it leads or is steep."""
    process, schedule = context.process, None
    if process.horizon and not process.time_limit and not by_jumps(process):
        if process.step_limit <= _MOST_SCHEDULED_STEPS:
            schedule = Schedule.of(context.pilot, context.rng)
        free = [i for i, x in enumerate(process.fields) if schedule and x not in schedule.columns]
        if sum(process.layout.dtypes[i].kind == "f" for i in free) > MOST_AXES:
            return None
    if not (found := context.relevant):
        return None
    schedule = schedule and schedule.confirmed(process, found.chains)
    fixed = schedule.columns if schedule else {}
    fields = axes.varying_fields(process, found.chains)
    fields = [i for i in fields if process.fields[int(i)] not in fixed] or [0]
    flags = sum(axes.is_flag(process, i) for i in fields)
    if len(fields) - flags > MOST_AXES or flags > MOST_FLAGS:
        return None
    grid = Grid(context.pilot, fields, schedule, found.log_answer, context.rng)
    explored = select(found.chains, context.rng.permutation(size(found.chains))[:_STATES])
    sampler = None
    for turn in range(_MOST_PASSES if len(fields) == 1 else 2):
        earlier = fit_of(sampler) if sampler else None
        states = join([explored, _critical(context, sampler)]) if sampler else explored
        fit, proposal = grid.solve(states, context.effort / (1 if turn else 3), earlier)
        if fit.log_probability < found.log_answer - FLOOR / 2:
            return sampler  # the quadrature misses what the walkers found
        sampler = proposal or sampler_of(context, fit)
        if earlier and abs(fit.log_probability - earlier.log_probability) < _SETTLED:
            break
    return sampler


def _critical(context: Context, sampler: Sampler) -> Chains:
    """Visited states, and successors in proportion to what interpolating log h may lose there."""
    process, fit = context.process, fit_of(sampler)
    # This sampler is soon replaced, so a kernel for it pays only if its paths are long.
    on_host = process.step_limit <= _MOST_HOST_STEPS
    visited = following.visits(context.pilot, sampler, _STATES, context.rng, on_host=on_host)[0]
    reached, parent, probability, _ = far_successors(context.pilot, visited, context.rng)
    if not len(parent):
        return visited
    (table,), before = fit._solved, fit._on(process, visited)[parent]
    at = axes.coordinates(process, reached, [axis.source for axis in table.axes])
    reads = [(table.values.take(i) - before, w) for i, w in corners(table.axes, at)]
    linear = sum(w * np.exp(np.minimum(value, 300)) for value, w in reads)
    gap = probability * (linear - np.exp(np.minimum(sum(w * value for value, w in reads), 300)))
    steep = systematic(np.sqrt(np.clip(gap, 1e-30, 1.0)), 2 * _STATES, context.rng)
    return join([visited, select(reached, steep)])


def _corrected(context: Context, sampler: Sampler) -> Sampler:
    """Mend what small errors add up to along a path: a drift with the fit, and with time."""
    process, fit = context.process, fit_of(sampler)
    (table,), count = fit._solved, int(_CORRECTION_STATES * context.effort)
    visited = following.visits(context.pilot, sampler, count, context.rng)[0]
    log_outcomes = following.outcomes(context.pilot, sampler, visited)
    at: Coordinates = {"fit": fit._on(process, visited), LEFT: process.left(visited)}
    # The axis of time is the last, so its knots broadcast over the table.
    nodes: Coordinates = {"fit": table.values, LEFT: table.axes[-1].knots}
    sources = ["fit", *axes.clock(process)]
    basis = Basis([(Axis(str(s), s, axes.knots(at[s], _CORRECTION_KNOTS)),) for s in sources])
    terms = basis.tables(regression.log_mean(basis, at, log_outcomes))
    values = table.values + sum(term._read(nodes) for term in terms)
    fit = LearnedImportance._of(process, [Table(table.axes, values)])
    return with_fit(sampler, fit)
