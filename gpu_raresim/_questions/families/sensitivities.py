"""`rs.sensitivities`: each parameter gets the likelihood ratio if it can, and else differences."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpu_raresim._blas import one_blas_thread
from gpu_raresim._dynamics import build_process
from gpu_raresim._engine import Floats
from gpu_raresim._errors import InputError, ModelError
from gpu_raresim._estimate.family import Family
from gpu_raresim._estimate.plan import Plan
from gpu_raresim._learning.attempts import attempt
from gpu_raresim._methods import Method
from gpu_raresim._model import Problem
from gpu_raresim._questions.api import estimate
from gpu_raresim._questions.families.building import MOST_PROBLEMS, Build, built, check_arguments
from gpu_raresim._questions.families.coupled import Coupled
from gpu_raresim._questions.families.differences import (
    DOWNWARDS,
    UPWARDS,
    Stencil,
    beyond_noise,
    first_step,
)
from gpu_raresim._questions.families.lending import Lender, Tried
from gpu_raresim._questions.families.ratios import Ratios, ScoredPlan
from gpu_raresim._results import Result, Sensitivities
from gpu_raresim._results.sensitivities import Slopes
from gpu_raresim._simulation import Replication
from gpu_raresim._simulation.replication import linearised
from gpu_raresim._simulation.scored import NUDGE, Nudged

_LARGE = 0.2
"""The tolerance holds for elasticities above this size."""
_MOST_CHANGE = 1.0
"""Of the answer's logarithm, up to the farthest node. A lent method stays good that far."""
_SHRINKINGS, _SURE = 3, 3.0
_MOST_TERMS = 1500
"""Parameters times jumps or draws, in one kernel."""
_NOISIEST = 10.0
"""Differences take four more runs each, and magnify the answer's error about so many times."""
_GOOD = 0.5
"""A derivative whose replications in a trial differ by less than this share is quickly had."""
_REFUSALS = (
    InputError,
    ModelError,
    ArithmeticError,
    AssertionError,
    LookupError,
    TypeError,
    ValueError,
)
"""How a model may refuse a value that the user never asked for."""
_SWEEP = "Use rs.sweep, or --sweep, to see how the answer moves with it."


def sensitivities(
    build: Build, parameters: Mapping[str, Any], method: Method | None = None, **options: Any
) -> Sensitivities:
    """Estimate a problem, and the derivative and the elasticity of its answer by each parameter.

    Args:
        build: Takes the parameters by name, and returns the problem.
        parameters: The value of each: a float, or an array of floats.
        method, options: As for `rs.estimate`. `rtol` holds for the answer, and for each derivative
            whose elasticity is above 0.2 in size.
    """
    check_arguments(build, parameters, options, '{"load": 0.5}')
    values = {name: _real(name, given) for name, given in parameters.items()}
    if (count := sum(x.size for x in values.values())) > MOST_PROBLEMS // 4:
        raise InputError(f"There are {count:,} parameters; ask for {MOST_PROBLEMS // 4:,} at most.")
    problems = [_built(build, values)]
    with suppress(*_REFUSALS):  # by this neighbour, a checkpoint notices a change of `build`
        rng = np.random.default_rng(0)
        moved = {name: x + (abs(x) + 1) * NUDGE * rng.random(x.shape) for name, x in values.items()}
        build_process(neighbour := _built(build, moved))
        problems.append(neighbour)
    result = estimate(_Neighbourhood(tuple(problems), values, build), method, **options)
    assert isinstance(result, Sensitivities)
    return result


def _built(build: Build, values: Mapping[str, Floats]) -> Problem:
    return built(build, {name: x.copy() if x.ndim else float(x) for name, x in values.items()})


def _real(name: str, given: Any) -> Floats:
    value = np.array(given)
    if value.dtype.kind != "f" or not value.size or not np.isfinite(value).all():
        hint = " If it may be any real number, give it as a float." * (value.dtype.kind in "iu")
        raise InputError(
            f"{name}={given!r:.60} is no finite float, so it has no derivative.{hint} {_SWEEP}"
        )
    return value.astype(float)


class _Entry(NamedTuple):
    """One number among the parameters."""

    name: str
    at: tuple[int, ...]
    value: float

    def __str__(self) -> str:
        return self.name + (str(list(self.at)) if self.at else "")


class _Source(NamedTuple):
    """Where an entry's derivative comes from: one `output` of a member, or else a `stencil`."""

    members: tuple[int, ...]
    output: int = 0
    stencil: Stencil | None = None


@dataclass(frozen=True, eq=False)
class _Neighbourhood(Family):
    """Its first problem is the centre, and its settings are the parameters."""

    build: Build

    @one_blas_thread()
    def prepare(self, method: Any, **options: Any) -> Plan:
        lender = Lender(method, options)
        centre = lender.tried(lender.learned(self.problems[0]), stream=0)
        entries = [
            _Entry(name, index, float(value))
            for name, values in self.settings.items()
            for index, value in np.ndenumerate(values)
        ]
        members, sources = self._by_ratios(lender, centre, entries)
        if len(sources) < len(entries) or not members:
            members.append(centre.plan)
        middle = len(members) - 1
        for entry in (entry for entry in entries if entry not in sources):
            stencil, plans = self._by_differences(lender, centre, entry)
            numbers = range(len(members), len(members) + len(plans))
            members, sources[entry] = members + plans, _Source((middle, *numbers), 0, stencil)
        own = tuple(sources[entry] for entry in entries)
        shares = [1.0] * len(members)
        return _Differentiated.of(lender, members, shares, sources=own, parameters=self.settings)

    def _at(self, entry: _Entry, value: float) -> Problem:
        given = {name: x.copy() for name, x in self.settings.items()}
        given[entry.name][entry.at] = value
        return _built(self.build, given)

    def _by_ratios(
        self, lender: Lender, centre: Tried, entries: Sequence[_Entry]
    ) -> tuple[list[Plan], dict[_Entry, _Source]]:
        ratios, found = Ratios(centre.plan, np.min(centre.result.value)), dict[_Entry, Nudged]()
        for entry in filter(lambda entry: entry.value, entries):
            try:
                problem = self._at(entry, entry.value * (1 + NUDGE))
            except _REFUSALS:
                continue
            if type(problem.chain) is type(centre.plan.problem.chain) and ratios.alone_differ(
                problem
            ):
                found[entry] = Nudged(str(entry), problem.chain)
        members, sources = list[Plan](), dict[_Entry, _Source]()
        process, waiting = centre.plan.process(), iter(found)
        terms = (
            len(process.exits(process.starts()).rates) if process.has_jumps else process.uniforms
        )
        while group := list(itertools.islice(waiting, max(_MOST_TERMS // terms, 1))):
            plan = ratios.scoring(tuple(found[entry] for entry in group))
            tried = attempt(partial(lender.tried, plan, stream=0))
            if not (own := _precise(tried.found, len(group)) if tried else []):
                continue
            sources |= {group[k - 1]: _Source((len(members),), k) for k in own}
            members.append(plan)
        return members, sources

    def _by_differences(
        self, lender: Lender, centre: Tried, entry: _Entry
    ) -> tuple[Stencil, list[Plan]]:
        """Steps shrink while the answer changes much across them, or a trial shows a bias."""
        goal = lender.options.get("goal")
        step = first_step(goal and goal.rtol)
        step *= 1.0 if entry.value else abs(self.settings[entry.name]).max() or 1.0
        for turn in range(_SHRINKINGS + 1):
            stencil, problems = self._possible(centre.plan, entry, step)
            tries = [self._tried(lender, centre, problem, is_last=False) for problem in problems]
            estimates = np.array([_table(each.found) for each in (centre, *tries)])
            stencil = stencil.following(estimates.mean(axis=1))
            factor = _shrinking(stencil, estimates, first_step(goal and goal.rtol) ** 2 / 8)
            if factor == 1 or turn == _SHRINKINGS or lender.is_late:
                break
            step = stencil.step * factor
        for k, (tried, problem) in enumerate(zip(tries, problems, strict=True)):
            if centre.result.reliable and not (tried.result.reliable or lender.is_late):
                tries[k] = self._tried(lender, centre, problem, is_last=True)
        return stencil, [tried.plan for tried in tries]

    def _tried(self, lender: Lender, centre: Tried, problem: Problem, *, is_last: bool) -> Tried:
        plan = None if is_last else lender.lent(centre.plan, problem)
        return lender.tried(plan or lender.learned(problem, 4), stream=0)

    def _possible(self, plan: Plan, entry: _Entry, step: float) -> tuple[Stencil, list[Problem]]:
        """Near the edge of the values that the model takes, steps are short or on one side."""
        failure: Exception | None = None
        shape = build_process(plan.problem).layout.shapes
        for stencil in _stencils(entry.value, step):
            try:
                problems = [self._at(entry, value) for value in stencil.values]
                if all(build_process(problem).layout.shapes == shape for problem in problems):
                    return stencil, problems
            except _REFUSALS as error:
                failure = error
        cause = f"the model fails ({failure})" if failure else "the state has another shape"
        raise InputError(
            f"{entry} has no derivative: at values near {entry.value:g}, {cause}. {_SWEEP}"
        ) from failure


def _precise(found: Sequence[Replication], count: int) -> list[int]:
    """The outputs of a scored trial that differences would hardly beat.

    The ratio's noise grows with a path's length. Where the answer is smooth and has little noise of
    its own, common random numbers do far better.
    """
    table = _table(found)
    spreads, sizes = table.std(axis=0), abs(table.mean(axis=0))
    allowed = _NOISIEST * count**0.5 * spreads[0] * np.maximum(sizes / (sizes[0] or 1), 1.0)
    good = (spreads <= allowed) | (spreads < _GOOD * np.maximum(sizes, _LARGE * sizes[0]))
    return list(np.flatnonzero(good)[1:].tolist())


def _stencils(value: float, step: float) -> Iterator[Stencil]:
    yield from (Stencil(value, step / factor) for factor in (1, 4))
    yield from (Stencil(value, step / 2, nodes) for nodes in (UPWARDS, DOWNWARDS))
    yield Stencil(value, step / 64)


def _shrinking(stencil: Stencil, estimates: Floats, allowed: float) -> float:
    """The factor on a step, from a trial. A derivative's bias may be the `allowed` share of it.

    That must leave most of the tolerance to the noise, since the interval holds both.
    """
    means = estimates.mean(axis=1)
    if (means[0] != 0).any() and ((means == 0) & (means[0] != 0)).any():
        return 1 / 4
    change = float(np.abs(stencil.trend).max()) * max(map(abs, stencil.nodes))
    if change > 1.5 * _MOST_CHANGE:
        return _MOST_CHANGE / change
    slopes, biases = stencil.slopes(estimates)
    least = beyond_noise(biases, _SURE)
    scale = np.maximum(abs(slopes.mean(axis=0)), _LARGE * abs(means[0] / (stencil.value or 1)))
    return 1 / 3 if (least > allowed * scale).any() else 1


def _table(found: Sequence[Replication]) -> Floats:
    """Values by replication and output."""
    columns = zip(*(r.each for r in found), strict=True)
    return np.array([[r.value for r in linearised(own)] for own in columns]).T


@dataclass(frozen=True)
class _Differentiated(Coupled):
    """The first member gives the answer. There is a source for each entry of the parameters."""

    sources: tuple[_Source, ...] = ()
    parameters: Mapping[str, Floats] | None = None

    def _slopes(self, found: Sequence[Replication]) -> list[Slopes]:
        assert self.parameters
        tables = [_table([r.terms[k] for r in found]) for k in range(len(self.members))]
        values = np.concatenate([np.ravel(x) for x in self.parameters.values()])
        each = []
        for (members, output, stencil), value in zip(self.sources, values.tolist(), strict=True):
            if stencil:
                slopes, biases = stencil.slopes(np.array([tables[k] for k in members]))
                bias, sure = beyond_noise(biases), beyond_noise(biases, _SURE)
                each.append(Slopes(value, slopes, tables[members[0]], bias, members, sure))
            else:
                slopes, answers = (tables[members[0]][:, [k]] for k in (output, 0))
                each.append(Slopes(value, slopes / value, answers, np.zeros(1), members))
        return each

    def outputs(self, found: Sequence[Replication]) -> list[Sequence[Replication]]:
        """The answer, and the derivatives whose elasticities may be large."""
        own = self._sized[0].outputs([r.terms[0] for r in found])
        own = own[:1] if isinstance(self.members[0], ScoredPlan) else own
        for slopes in self._slopes(found):
            for column in slopes.widened.T[slopes.may_exceed(_LARGE)]:
                own.append([Replication(0.0, 0.0, 0).with_mean(x) for x in column.tolist()])
        return own

    def result(self, found: Sequence[Replication]) -> Result:
        assert self.parameters
        results = self.results(found)
        whole = self.costing(results[0], found)
        return Sensitivities._of(whole, results, self._slopes(found), self.parameters)
