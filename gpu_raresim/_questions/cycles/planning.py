"""From a survey to a plan for each row of the table, and to the job that joins them."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np

from gpu_raresim import _clock
from gpu_raresim._dynamics import build_process
from gpu_raresim._dynamics.outputs import Picked
from gpu_raresim._engine import Floats
from gpu_raresim._errors import InputError
from gpu_raresim._estimate.plan import Plan
from gpu_raresim._learning.evidence import NOTHING
from gpu_raresim._learning.learner import OUT_OF_TIME
from gpu_raresim._methods import Direct, WeightedEnsemble
from gpu_raresim._model import Form, LongRun
from gpu_raresim._points import MonteCarlo, Sobol, resolve
from gpu_raresim._questions.compound import Compound, Parts, Term
from gpu_raresim._questions.cycles.forms import term_form
from gpu_raresim._questions.cycles.plans import CyclePlan, Warmed
from gpu_raresim._questions.cycles.renewal import Formula, Ratio, Renewal, effects, row_scales
from gpu_raresim._questions.cycles.splitting import NARROW, learn_splitting
from gpu_raresim._questions.cycles.survey import LEG, MOST_CYCLE_STEPS, Survey
from gpu_raresim._questions.cycles.wells import Rough
from gpu_raresim._results import Summary
from gpu_raresim._simulation import Replication
from gpu_raresim._simulation.doubt import Doubt
from gpu_raresim._simulation.excursions import Splitting
from gpu_raresim._simulation.walks import rows, taken

_MATTERS = 1e-5
"""A share of the answer that hardly any interval is narrow enough to show."""
_ROUGHNESS = 0.35
"""A pilot's chance may be off by this share of its logarithm, and any term by a factor of e^2."""
_UNSEEN, _SELDOM = 1e-5, 0.5
"""A term is rare if such shares of it lie on paths that a plain run never takes, or seldom."""
_LEAST_STAKE, _BEARS = 0.1, 0.01
_SHORT_JOB, _FINE = 1e9, 1e-3
"""Under a tolerance, chain-steps times fields that take less time than to ask the whole learner;
and without one, a relative error that leaves it little to gain."""
_THINNINGS, _SURE = 3, 4.0
_EVEN_POINTS = 2.0
"""The learner's methods gain on an ensemble as n grows, so their trial may cost this much more."""
_SLOW = Doubt(
    "A part of the answer lies on paths that plain simulation hardly ever takes, such as those "
    "through a state that is seldom reached and slow to come back from. Leave method=None."
)
_STARVED = Doubt(
    "A first pilot saw rare paths that add to the answer, and the later ones lost them, so the "
    "value may be too low. Give a score that rises along them."
)
_log = logging.getLogger("gpu_raresim")
Trial = Sequence[Replication]


@dataclass
class _Row:
    """The plans of one well's cycles, or of the first leg. `own` are those of single terms."""

    node: int
    rough: Rough
    final: bool
    splitting: Splitting | None = None
    starves: bool = False
    own: dict[int, tuple[Plan, Trial]] = field(default_factory=dict)
    asked: dict[int, tuple[Plan, Trial] | None] = field(default_factory=dict)
    joint: tuple[Plan, Sequence[Trial]] | None = None


class Planner:
    """`form` is the problem's, with what to say of a chain that gets stuck unforeseen."""

    def __init__(self, parts: Parts, survey: Survey, form: Form, formula: Formula | None) -> None:
        """With no `formula`, it is the ratio of the long run."""
        self._parts, self._survey, wells = parts, survey, survey.wells
        self._form = replace(form, max_steps=max(form.max_steps, MOST_CYCLE_STEPS))
        self._values, self._cores = survey.process.outputs, [well.core for well in wells]
        self._by_step = isinstance(parts.problem, LongRun)
        self._nodes = [*range(len(wells)), LEG]
        roughs = [self._rough(node, final=False) for node in self._nodes]
        self.formula = formula or Ratio.of(np.array([rough.sizes for rough in roughs]))
        ending = getattr(self.formula, "transient", ())
        self._rows = [
            _Row(node, self._rough(node, final=True) if k in ending else rough, k in ending)
            for k, (node, rough) in enumerate(zip(self._nodes, roughs, strict=True))
        ]
        self.table = np.array([row.rough.sizes for row in self._rows])
        # How a chain settles in a well matters only if it may leave the well meanwhile.
        self._is_brief = any(
            self.table[k, self._values :].sum() * well.warm_up / well.mixing.stride > _MATTERS / 10
            for k, well in enumerate(wells)
        )
        if not self._is_brief:
            self._cores = [replace(core, warm_up=0) for core in self._cores]

    def compound(self, shape: tuple[int, ...], *, inverted: bool = False) -> Compound:
        stakes = self._stakes()
        rows = [row for row in self._rows if stakes[row.node].any()]
        try:
            for place, row in enumerate(rows):
                self._learn(row, stakes[row.node], among=len(rows) - place)
            for place, row in enumerate(rows):
                self._try(row)
                self._refine(row, stakes[row.node], among=len(rows) - place)
        except _clock.OutOfTime:
            if any(self._rare(row, stakes[row.node]) and not row.splitting for row in rows):
                self._parts.notes.append(OUT_OF_TIME)
        self._parts.notes += [_STARVED] * any(row.starves and row.splitting for row in rows)
        return self._joined(rows, stakes, shape, inverted)

    def _rough(self, node: int, *, final: bool) -> Rough:
        if node in self._survey.explored:
            return self._survey.rough(node, final=final)
        sizes = np.zeros(self._values + len(self._nodes))
        sizes[self._values] = 1.0  # the start lies in the first well
        return Rough(sizes, 0 * sizes, 0 * sizes, 0 * sizes)

    def _stakes(self) -> Floats:
        """The effort that each term deserves. A row with none keeps its rough values."""
        table, values = self.table, self._values
        logs = np.maximum(_ROUGHNESS * np.array([row.rough.depths for row in self._rows]), 2.0)
        usual, worst = (effects(self.formula, table, x).max(axis=2) for x in (1.0, logs))
        stakes = np.sqrt(usual).clip(_LEAST_STAKE, 1.0) * ((usual > _MATTERS) | (worst > _BEARS))
        # A row whose cycles never seemed to end would take all the weight from the others.
        for k in range(len(table)):
            is_weighed = stakes[k].any() and np.delete(stakes, k, axis=0).any()
            if (is_weighed or (self._is_brief and self._counts(k))) and table[k, values:].any():
                largest = values + table[k, values:].argmax()
                stakes[k, largest] = max(stakes[k, largest], _LEAST_STAKE)
        # What no pilot found is left to the learner, in the first well.
        missing = np.flatnonzero(~table[:, :values].any(axis=0))
        classes = self.formula.classes if isinstance(self.formula, Ratio) else ()
        first = classes[0][0] if classes else 0
        stakes[first, missing] = 1.0
        if not isinstance(self.formula, Ratio) and not table[:-1, -1].any():
            stakes[first, -1] = 1.0
        return stakes

    def _counts(self, row: int) -> bool:
        """Whether the formula reads a row, and it is not a first leg that starts at home."""
        if isinstance(self.formula, Ratio):
            return row in self.formula.transient or any(row in own for own in self.formula.classes)
        layout, wells = self._survey.original.layout, self._survey.wells
        return row < len(wells) or not (wells[0].home and wells[0].home.is_start(layout))

    def _rare(self, row: _Row, stakes: Floats) -> list[int]:
        """The terms that are yet to be found a method for."""
        rough = row.rough
        is_rare = (rough.unseen > _UNSEEN) | (rough.seldom > _SELDOM) | (rough.sizes == 0)
        return [k for k in np.flatnonzero(is_rare & (stakes > 0)).tolist() if k not in row.own]

    def _learn(self, row: _Row, stakes: Floats, among: int) -> None:
        method, survey = self._parts.method, self._survey
        if method == Direct():
            if (row.rough.unseen * (stakes > 0) > _UNSEEN).any():
                self._parts.notes.append(_SLOW)
            return
        if method not in (None, WeightedEnsemble()):
            self._name(row, stakes)
        # On few states, or few numbers that start from one state, the learner is the quicker.
        is_small = survey.classes.complete or len(survey.process.fields) == 1
        if method != WeightedEnsemble() and is_small and all(well.home for well in survey.wells):
            rare = self._rare(row, stakes)
            for place, term in enumerate(rare):
                found = row.asked[term] = self._asked(row, term, among * (len(rare) - place + 1))
                if found and not (
                    self._parts.tolerance and self._is_long(found[1], stakes[term] ** 2)
                ):
                    row.own[term] = found
        wanted = stakes * [k not in row.own for k in range(len(stakes))]
        if not row.rough.sizes[self._rare(row, stakes)].any():
            return
        learned = learn_splitting(survey, row.node, wanted, final=row.final)
        row.splitting, core, row.rough, row.starves = learned
        self.table[row.node] = row.rough.sizes
        if core:
            self._cores[row.node] = replace(core, warm_up=self._cores[row.node].warm_up)

    def _name(self, row: _Row, stakes: Floats) -> None:
        """The user's method takes the payoff's values."""
        values = self._values - isinstance(self.formula, Ratio)
        for term in np.flatnonzero(stakes[:values]).tolist():
            if not (form := self._form_of(row, term)):
                raise InputError(
                    f"{self._parts.method._name} cannot follow cycles among this chain's "
                    f"{len(self._cores)} wells. Leave method=None, or use rs.WeightedEnsemble()."
                )
            row.own[term] = self._started(row, self._parts.plan(form, self._parts.method)), ()

    def _form_of(self, row: _Row, term: int) -> Form | None:
        others = [core for k, core in enumerate(self._cores) if k != row.node]
        if row.final or any(core.warm_up for core in others) or any(c.network for c in self._cores):
            return None
        return term_form(self._cycle(row), [core.holds for core in self._cores], term, self._values)

    def _cycle(self, row: _Row) -> Form:
        """The problem from the row's start: the well's home, or else its most central state."""
        form = replace(self._form, returns=None) if row.final else self._form
        if row.node == LEG:
            return form
        well, process = self._survey.wells[row.node], self._survey.process
        if well.home:
            return well.home.starting(form)
        nearest = well.ball.distances(rows(process, well.states)).argmin()
        return replace(form, chain=self._survey.starting_at(taken(well.states, [nearest])).chain)

    def _started(self, row: _Row, plan: Plan) -> CyclePlan:
        if row.node == LEG or (well := self._survey.wells[row.node]).home:
            return CyclePlan.of(plan)
        core = None if plan.problem._form().horizon else self._cores[row.node]
        # What the learner found out holds for its one start.
        return CyclePlan.of(
            plan, entries=well.entries(core), ends=self._form.ends, evidence=NOTHING
        )

    def _asked(self, row: _Row, term: int, among: int) -> tuple[Plan, Trial] | None:
        """The whole learner's plan for one term, and its trial. None unless it is trusted."""
        if not (form := self._window(row, term) or self._form_of(row, term)):
            return None
        plan = self._parts.plan(form, None, among=among)
        if plan.least_chains or any(isinstance(note, Doubt) for note in plan.notes):
            return None
        trial = self._parts.trial(plan := self._started(row, plan))
        return (plan, trial) if any(r.value for r in trial) else None

    def _window(self, row: _Row, term: int) -> Form | None:
        """For the long run of a wide `Chain`: the payoff some steps on from its steady state.

        The learner can steer a wide state only under a horizon.
        """
        survey, is_mean = self._survey, self._by_step and term < self._values - 1
        if not is_mean or len(survey.wells) > 1 or survey.process.runs_in_time or self._is_narrow:
            return None
        if (well := survey.wells[0]).home or well.mixing.period > 1 or row.node == LEG:
            return None
        assert self._form.payoff
        payoff = Picked(self._form.payoff, term)
        return replace(self._cycle(row), payoff=payoff, accrues=False, horizon=well.warm_up)

    @property
    def _is_narrow(self) -> bool:
        return sum(dtype.kind != "b" for dtype in self._survey.process.layout.dtypes) <= NARROW

    def _joint(self, row: _Row) -> Plan:
        given, cycle = self._parts.options.get("points"), self._cycle(row)
        is_sorted = not row.splitting and (self._is_narrow or self._form.sort_key)
        plan = replace(
            self._survey.plan,
            problem=cycle,
            layout=build_process(cycle).layout,
            method=WeightedEnsemble() if row.splitting else Direct(),
            points=resolve(given) if given else Sobol() if is_sorted else MonteCarlo(),
            n=self._parts.n,
            known=None,
            unguided=not given,
            automatic=self._parts.method is None,
        )
        return replace(
            self._started(row, plan),
            cores=tuple(self._cores),
            own=row.node,
            splitting=row.splitting,
            final=row.final,
        )

    def _try(self, row: _Row) -> None:
        for turn in range(_THINNINGS + 1):
            found = self._parts.trial(plan := self._joint(row))
            if turn == _THINNINGS or not (
                row.splitting and np.mean([r.capped > 0 for r in found]) > 0.1
            ):
                break
            row.splitting = row.splitting.thinned(4.0)
        trials: list[Trial] = list(zip(*(r.each for r in found), strict=True))
        trials = [row.own[k][1] if k in row.own else trial for k, trial in enumerate(trials)]
        row.joint = plan, trials
        sizes = np.array([_size(trial) for trial in trials])
        sizes[self._stepwise(row)] *= sizes[self._values - 1]
        _log.debug(
            "gpu-raresim: a trial from well %d: %s, with errors %s, in %.2g steps.",
            *(row.node, sizes, np.array([*map(_error, trials)]), sum(r.steps for r in trials[0])),
        )
        # A trial counts by the cycle and a pilot by the stride, so a row takes only one of them.
        if sizes[(self.table[row.node] > 0) & (self._stakes()[row.node] > 0)].all():
            sizes[self._values + row.node] *= row.node == LEG
            self.table[row.node] = sizes

    def _stepwise(self, row: _Row) -> list[int]:
        return [term for term, (plan, _) in row.own.items() if plan.problem._form().horizon]

    def _refine(self, row: _Row, stakes: Floats, among: int) -> None:
        """Ask the whole learner for the rare terms that make the job long, or were not found."""
        if self._parts.method is not None or not row.joint:
            return
        weights = effects(self.formula, self.table, 0.1).max(axis=2)[row.node] / 0.1
        for term in self._rare(row, stakes):
            trial = () if row.starves else row.joint[1][term]
            can_steer = self._survey.process.has_jumps or self._is_narrow or self._window(row, term)
            is_worth_it = can_steer and self._is_long(trial, weights[term])
            if not (is_worth_it or term in row.asked or _error(trial) == math.inf):
                continue
            found = row.asked[term] if term in row.asked else self._asked(row, term, among)
            if found and _cost(found[1]) < _EVEN_POINTS * _cost(trial):
                length = self.table[row.node, self._values - 1] if self._window(row, term) else 1.0
                # It was learned for one start, and may starve the ways from others.
                if _size(found[1], _SURE) * length > _size(trial, -_SURE):
                    row.own[term] = found
        if row.splitting and not self._rare(row, stakes):
            row.splitting = None
            self._try(row)

    def _is_long(self, trial: Trial, weight: float) -> bool:
        parts, error = self._parts, weight * _error(trial)
        if parts.tolerance:
            work = sum(r.steps for r in trial) * (len(self._survey.process.fields) + 4)
            return bool(work and work * (2.5 * error / parts.tolerance) ** 2 > _SHORT_JOB)
        return error * (min(parts.n, 1024) / parts.n) ** 0.5 > _FINE

    def _joined(
        self, rows: list[_Row], stakes: Floats, shape: tuple[int, ...], inverted: bool
    ) -> Compound:
        parts, table = self._parts, self.table
        weights = effects(self.formula, table, 0.1) / 0.1
        for k in np.flatnonzero((stakes > 0).ravel() & (table == 0).ravel()):
            node, term = divmod(k, table.shape[1])
            weights[node, term, term if term < weights.shape[2] else slice(None)] = 1.0
        terms, places = list[Term](), list[tuple[int, int]]()
        # The last part stands for the job.
        for row in sorted(rows, key=lambda row: (bool(row.own or row.splitting), row.node)):
            plan, trials = row.joint or (self._joint(row), [()] * table.shape[1])
            weight = weights[row.node].max(axis=1).tolist()
            shared = [weight[k] * _error(x) for k, x in enumerate(trials) if k not in row.own]
            joint = parts.add(
                plan, error=max((x for x in shared if x < math.inf), default=math.inf)
            )
            for term in range(table.shape[1]):
                if term in row.own:
                    plan, trial = row.own[term]
                    terms.append(Term(parts.add(plan, error=weight[term] * _error(trial))))
                else:
                    terms.append(Term(joint, term))
                places.append((row.node, term))
        bearing = tuple(
            _bearing([weights[(*place, output)] for place in places], terms)
            for output in range(weights.shape[2])
        )
        by_step = tuple((row.node, term) for row in rows for term in self._stepwise(row))
        scales = row_scales(table)
        recipe = Renewal(self.formula, table, scales, tuple(places), bearing, inverted, by_step)
        whole = parts.compound(terms, recipe=recipe, shape=shape)
        lengths = [p.entries.length for p in parts.plans if isinstance(p, CyclePlan) and p.entries]
        own = {field.name: getattr(whole, field.name) for field in fields(whole)}
        return Warmed(**own, length=max(lengths, default=0))


def _bearing(weights: list[float], terms: list[Term]) -> tuple[int, ...]:
    """The terms that matter. Those of the last parts, which have learned the most, come first."""
    found = [k for k, weight in enumerate(weights) if weight > _BEARS] or [0]
    return tuple(sorted(found, key=lambda k: -terms[k].part))


def _error(trial: Trial) -> float:
    """The relative standard error; infinite if the trial found little or nothing."""
    if not trial or np.mean([r.value != 0 for r in trial]) < 0.5:
        return math.inf
    summary = Summary.of(trial)
    return summary.stderr / float(np.abs(summary.scaled).mean())


def _size(trial: Trial, errors: float = 0.0) -> float:
    """The mean size, plus so many standard errors."""
    sizes = np.abs([r.value for r in trial] or [0.0])
    return float(sizes.mean() + errors * sizes.std() / len(sizes) ** 0.5)


def _cost(trial: Trial) -> float:
    return _error(trial) ** 2 * sum(r.steps for r in trial) if trial else math.inf
