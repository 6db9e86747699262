"""Solving the one-step equation exactly, on the listed states of a `JumpChain`."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpu_raresim import _clock
from gpu_raresim._dynamics import Process
from gpu_raresim._engine import Floats
from gpu_raresim._learning.fit import LEFT, Axis, LearnedImportance, Table
from gpu_raresim._learning.listing import Listing
from gpu_raresim._learning.sampling.successors import Chains, by_jumps, pays, select
from gpu_raresim._learning.solving import linear, transient
from gpu_raresim._learning.solving.axes import TIME_KNOTS
from gpu_raresim._learning.solving.enumeration import Graph
from gpu_raresim._learning.solving.spectators import spectators
from gpu_raresim._learning.solving.transient import Listed
from gpu_raresim._model import Form
from gpu_raresim._pilots import Pilot

_FIRST_STATES, _MOST_CELLS = 2048, 2**22
_FINE_CELLS, _FINE_KNOTS = 2**20, 256
"""A table that is smaller than this gets more knots of time, up to so many."""
_NEGLIGIBLE, _SMALL = math.log(1e-7), math.log(1e-4)
_UNUSED = 1e-14
"""The share of the answer below which a state is left out, since a course in time is dear."""
_IRRELEVANT = 25.0
"""A state whose log importance is this far below the start's adds nothing to the estimate."""
_TINY, _RESCALINGS = 1e-250, 8
_MOST_PRODUCTS = 1e9
_WITH_SPECTATORS = 4
"""The whole table gets so many times fewer states if a smaller one can take its place."""
_WIDEST = 600
"""States across the graph's longest axis. Elimination costs their cube, and cannot be stopped."""


class Tabulation(NamedTuple):
    fit: LearnedImportance
    complete: bool  # the states left out cannot matter


def tabulate(pilot: Pilot, most_states: int) -> Tabulation | None:
    """A table over the state. None if the chain has none, or too many states to reach a payment.

    If the states are too many, fields that seem not to matter are left out. Such a table never
    counts as complete.
    """
    process = pilot.process()
    integers = all(dtype.kind != "f" for dtype in process.layout.dtypes)
    if not (integers and by_jumps(process)):
        return None
    (graph := Graph(pilot)).grow(_FIRST_STATES)
    idle = spectators(pilot, graph.chain()[0]) if len(graph.open) else []
    whole = _tabulated(process, graph, most_states // (_WITH_SPECTATORS if idle else 1))
    if whole and whole.complete:
        return whole
    for fields in idle:
        if reduced := _tabulated(process, Graph(pilot, fields), most_states, may_list=False):
            return reduced._replace(complete=False)
    return whole


def _tabulated(
    process: Process, graph: Graph, most_states: int, *, may_list: bool = True
) -> Tabulation | None:
    form, count, shortfall = process.form, _FIRST_STATES, 0.0
    while True:
        last = not graph.grow(count) or not len(graph.open) or graph.count >= most_states
        count = 4 * graph.count
        states, inner, outer, hit, total = graph.chain()
        chain = Listed(inner, outer.sum(axis=1), hit, total, pays(process, states, total))
        if not (hit.any() or chain.pays.any()):
            if last:
                return None
            continue
        spans = graph.high - graph.low + 1
        flat = (spans > 4).sum() <= 2 and len(spans) <= 6 and graph.count <= _WIDEST * spans.max()
        moves, paid = _discounted(form, chain)
        (log_h, solved), at_stake = _log_solution(moves, paid, flat), -math.inf
        if form.limit or len(graph.open):
            visits, counted = _visits(moves, log_h, flat, 1e-3 if form.limit and solved else 0.1)
        if len(graph.open):
            top = log_h.max() if form.payoff or form.opens else 0.0
            graph.priority[graph.open] = stakes = _log_stakes(visits, outer, log_h - top)
            at_stake = np.logaddexp.reduce(stakes)
        complete = bool(at_stake < _NEGLIGIBLE and at_stake + shortfall < _SMALL)
        if form.limit and (complete or last):
            # A state counts for its own visits, and for those of the states that can step into it.
            shares = visits + moves.T @ visits if solved and counted else np.ones(len(visits))
            if not (course := _course(form, chain, states, shares, log_h[0], complete)):
                return None
            states, left, log_h, shortfall = course
            # What is little of the rough answer may be all of one under a tight limit.
            complete &= not at_stake + shortfall >= _SMALL
        if complete or last:
            break
    if is_listed := _box(states) > _most_states(form):
        # A list has no neighbours to stand in for the states that it lacks.
        if not (complete and may_list):
            return None
        axes: list[Axis] = [Listing.of(list(states.values()))]
    else:
        axes = [
            Axis(name, i, np.arange(*_span(field)), whole=True)
            for i, (name, field) in enumerate(
                zip(process.layout.names, states.values(), strict=True)
            )
        ]
    if form.limit:
        axes.append(Axis(LEFT, LEFT, left))
    if not np.isfinite(at_start := np.ravel(log_h[0])[-1]):
        return None
    log_h = np.maximum(log_h, at_start - _IRRELEVANT)
    table = Table(tuple(axes), log_h) if is_listed else _table(axes, states, log_h)
    return Tabulation(LearnedImportance._of(process, [table]), complete)


def _box(states: Chains) -> int:
    """The entries of a table with an axis for each field."""
    return math.prod(end - first for first, end in map(_span, states.values()))


def _span(field: np.ndarray) -> tuple[Any, Any]:
    return int(field.min()), int(field.max()) + 1


def _most_states(form: Form) -> int:
    return _MOST_CELLS // (TIME_KNOTS if form.limit else 1)


def _course(
    form: Form, chain: Listed, states: Chains, shares: Floats, log_rough: float, complete: bool
) -> tuple[Chains, Floats, Floats, float] | None:
    """The states that matter, knots of what is left, the log importance by both, and a shortfall.

    `shares` are of the rough answer, which has a random limit. By as much as the log of the real
    answer falls short of that, they understate what the states are worth.
    """
    shortfall = 0.0
    while True:
        kept = np.flatnonzero(used := shares >= _UNUSED * math.exp(-shortfall))
        own = select(states, kept)
        if (cells := _box(own)) > _most_states(form):
            if not complete:
                return None
            cells = len(kept)
        count = min(_FINE_CELLS // cells, _FINE_KNOTS)
        if not (solved := transient.solve(form, chain.within(kept), count)):
            return None
        left, log_h = solved
        shortfall = max(log_rough - log_h[0, -1], shortfall)
        if shares[~used].sum() <= math.exp(_NEGLIGIBLE - shortfall):
            return own, left, log_h, shortfall


def _discounted(form: Form, chain: Listed) -> tuple[linear.Sparse, Floats]:
    """The moves and the payments of the one-step equation.

    A limit is replaced by an exponential time with that mean, which will do to rank open states.
    """
    rates = chain.total if form.time_limit else np.ones(len(chain.total))
    ending = 1 / form.limit if form.limit else 1e-13
    survival = rates / (rates + ending)
    if form.accrues:
        pace = chain.total + (ending if form.time_limit else 0.0)
        owed = chain.pays / np.where(pace > 0, pace, np.inf)
    else:
        owed = chain.pays * ending / (rates + ending)
    return linear.diagonal(survival) @ chain.moves, owed + survival * chain.hit


def _sum_of_powers(
    moves: linear.Sparse, right: Floats, flat: bool, rtol: float
) -> tuple[Floats, bool]:
    """Solve x = moves x + right; or bound it from below, and say False.

    Elimination fills in badly unless the graph is `flat`.
    """
    x, count = right, len(right)
    for _ in range(0 if flat else int(min(0.3 * _MOST_PRODUCTS / (moves.nnz + 1), 3200)) // 16):
        before = x
        for _ in range(16):
            x = moves @ x + right
        if (x - before <= rtol * x).all():
            return x, True
    _clock.check()
    if not (flat or linear.affords(moves)):
        return x, False
    return linear.solver(linear.diagonal(np.ones(count)) - moves, dominant=True)(right), True


def _tilted(moves: linear.Sparse, log_h: Floats) -> linear.Sparse:
    """The matrix of moves[i, j] h[j] / h[i]."""
    rise = log_h[moves.indices] - np.repeat(log_h, np.diff(moves.indptr))
    values = moves.data * np.exp(np.minimum(rise, 700))
    return linear.by_rows(values, moves.indices, moves.indptr, len(log_h))


def _log_solution(
    moves: linear.Sparse, paid: Floats, flat: bool, start: int = 0
) -> tuple[Floats, bool]:
    """The log of h = moves h + paid. Where that underflows, the system is rescaled."""
    log_h = np.zeros(len(paid))
    for _ in range(_RESCALINGS):
        right = paid * np.exp(np.minimum(-log_h, 700))
        scaled, solved = _sum_of_powers(_tilted(moves, log_h), right, flat, 1e-3)
        log_h = log_h + np.log(np.maximum(scaled, _TINY))
        if scaled[start] > _TINY * math.exp(_IRRELEVANT):
            return np.maximum(log_h, log_h[start] - 2 * _IRRELEVANT), solved
    return log_h, False


def _visits(moves: linear.Sparse, log_h: Floats, flat: bool, rtol: float) -> tuple[Floats, bool]:
    """How often the paths that pay come to each state."""
    start = np.zeros(len(log_h))
    start[0] = 1
    visits, solved = _sum_of_powers(_tilted(moves, log_h).T.tocsr(), start, flat, rtol)
    return np.maximum(visits, 0), solved


def _log_stakes(visits: Floats, outer: linear.Sparse, log_h: Floats) -> Floats:
    """For each open state, about the share of the answer that passes through it.

    Its importance is unknown, but lies between its parent's and the highest, for which `log_h` is
    0: take the geometric mean.
    """
    stakes = outer.T @ (visits * np.exp(np.minimum(-log_h / 2, 600)))
    return np.log(stakes + 1e-300)


def _table(axes: list[Axis], states: Chains, log_h: Floats) -> Table:
    """Put the states' values in a box. An empty cell copies a neighbour along some axis."""
    shape = [len(axis.knots) for axis in axes[: len(states)]]
    owner = np.full(shape, -1)
    cells = (axis._position(field + 0) for axis, field in zip(axes, states.values(), strict=False))
    owner[tuple(cells)] = np.arange(len(log_h))
    for dimension in range(len(shape)):
        line = np.moveaxis(owner, dimension, 0)
        for side in (line, line[::-1]):
            for i in range(1, len(side)):
                side[i] = np.where(side[i] < 0, side[i - 1], side[i])
    return Table(tuple(axes), log_h[owner])
