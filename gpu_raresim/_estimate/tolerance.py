"""Growing a job until its interval is narrow enough."""

import logging
import math
from dataclasses import replace

from gpu_raresim._estimate.plan import MAX_N, Plan
from gpu_raresim._estimate.worker import Worker
from gpu_raresim._learning import Goal
from gpu_raresim._methods import Branching, Steering
from gpu_raresim._points.sets import ArrayPoints
from gpu_raresim._results import Summary
from gpu_raresim._results.diagnostics import Doubt, is_skewed
from gpu_raresim._simulation import Replication

FIRST_N, REPLICATIONS, _MOST_REPLICATIONS = 2**9, 32, 2**20
_MARGIN = 1.4
"""Aim below the tolerance by this factor in variance. A run that passes only by a lucky variance
estimate has too narrow an interval, and the margin makes that rare."""
_BEST_RATE = 1.5
"""The variance falls as n^-rate. Hoping for the best wastes least: a shortfall can be made up."""
_MOST_GROWTH, _GROWTH_IN_DOUBT = 32, 8
_STEPS_IN_VAIN, _CHAINS_IN_VAIN = 1e8, 2**23
"""Without a time budget, a run that cannot be trusted stops growing beyond either of these."""
_MOST_ELASTIC_N = 2**20
"""Beyond this, a branching population has less and less room to swell."""
_CAUTIOUS, _CAUTIOUS_SHARE = 0.02, 0.5
_ROUNDING = 1e-14
_LONG_SECONDS, _LOOSEST_GOAL = 300, 0.01
_TIME = "Allow a larger time_budget, or ask for a looser rtol."
_CALLS = "Allow a larger call_budget, or ask for a looser rtol."
_IN_VAIN = "The value cannot be told from 0, so more work was not tried. To try it, give n."
_MEMORY = "No larger n fits in memory. Leave replications out, so that they can grow."
_TOO_MANY = "The replications are at their limit. Raise n, or ask for a looser rtol."
_log = logging.getLogger("gpu_raresim")


def goal(rtol: float) -> Goal:
    """About where n will end, so that the pilots can spend in proportion.

    A loose tolerance gets the pilots of a tight one, since it needs as sound a method.
    """
    tight = min(rtol, _LOOSEST_GOAL)
    return Goal(2 ** min(max(round(14 + 1.5 * math.log2(1e-3 / tight)), 12), 16), rtol)


def reach(
    plan: Plan, worker: Worker, rtol: float, replications: int | None, *, fixed_n: bool
) -> tuple[Plan, list[Replication], list[str]]:
    """Run until the relative half-width is at most `rtol`, or time or memory runs out.

    Under array-RQMC the variance falls faster with n than with replications, so n grows first.
    Only the last n makes the result; the rounds before it count as pilots. It also returns a
    warning if the tolerance was missed.
    """
    count, learning = replications or REPLICATIONS, plan.pilot_steps
    ceiling = (
        _MOST_ELASTIC_N
        if isinstance(plan.method, Branching | Steering) and not replications
        else MAX_N
    )

    def room(plan: Plan) -> tuple[int, str]:
        """The largest n, and the backend on which it is."""
        if fixed_n:
            return plan.n, plan.backend
        return worker.call(lambda: plan.largest_n(plan.placement.open(), ceiling)), plan.backend

    most, backend = room(plan)
    n = min(plan.n, most)
    if worker.checkpoint:
        request = f"rtol={rtol!r}, n={n if fixed_n else None}, replications={replications}"
        n, stored = worker.checkpoint.start(request, n, count, free_n=not fixed_n)
        count = replications or stored
    plan = replace(plan, n=n)
    rate = _BEST_RATE if isinstance(plan.points, ArrayPoints) else 1.0
    warned = timed = worker.seconds_left < math.inf
    obstacle = _TIME
    found = worker.run(plan, 0, count)
    while plan.known is None and len(found) == count:
        seconds, steps = worker.cost_of(plan, count) + 1e-6, sum(r.steps for r in found)
        excess = _excess(plan, found, rtol, timed=timed)
        if excess <= 1 and not replications:
            excess = _caution(plan, found, learning)
        if excess <= 1:
            obstacle = _IN_VAIN
            break
        if not warned and (ahead := seconds * excess ** (1 / rate)) > _LONG_SECONDS:
            warned = True
            _log.warning(
                f"gpu-raresim: rtol={rtol:g} may take about {ahead / 60:.2g} minutes. Pass "
                "time_budget= to cap that."
            )
        if plan.backend != backend:  # the job has moved to the GPU
            most, backend = room(plan)
        affordable = min(
            0.8 * worker.seconds_left / seconds, worker.affordable_replications / count
        )
        # Replications can make up for an n that falls a little short, and they waste nothing.
        doublings = (math.ceil if replications else round)(math.log2(excess) / rate)
        growth = min(2**doublings, _MOST_GROWTH, affordable, most / plan.n)
        if growth >= 2 and (excess > 3 or replications):
            larger = replace(plan, n=plan.n << int(math.log2(growth)))
            count = replications or REPLICATIONS
            again = worker.run(larger, 0, count)
            if len(again) < min(count, 10):  # the time ran out after all
                wasted = sum(r.steps for r in again)
                plan = replace(plan, pilot_steps=plan.pilot_steps + wasted)
                break
            rate = min(rate, _observed_rate(plan, found, again, larger.n / plan.n))
            plan, found = replace(larger, pilot_steps=plan.pilot_steps + steps), again
            continue
        more = min(min(excess - 1, 16, affordable) * count, _MOST_REPLICATIONS - count)
        if replications or more < 1:
            obstacle = _TIME if affordable < 2 else _MEMORY if replications else _TOO_MANY
            break
        count += math.ceil(more)
        found += worker.run(plan, len(found), count - len(found))
    if obstacle == _TIME and not worker.is_late:
        obstacle = _CALLS
    width = _widest(plan, found)
    if plan.known is not None or width <= rtol:
        return plan, found, []
    reached = (
        f"the interval is +/- {width:.2g} of the value" if width > 0 else "there is no interval"
    )
    return plan, found, [f"The tolerance rtol={rtol:g} was missed: {reached}. {obstacle}"]


def _caution(plan: Plan, found: list[Replication], pilot_steps: int) -> float:
    """The factor by which a job that has met its tolerance should grow all the same.

    Rare heavy weights are what a small run misses, and their absence narrows its interval. So a
    learned method goes on towards a tight interval, while that costs less than its pilots did.
    """
    own = plan.leading()
    if not (own.automatic and own.method._weighted(process := own.process())) or process.black_box:
        return 1.0
    wanted = (_widest(plan, found) / _CAUTIOUS) ** 2
    factor = min(wanted, _CAUTIOUS_SHARE * pilot_steps / max(sum(r.steps for r in found), 1))
    return min(factor, 3.0) if factor > 1.5 else 1.0


def _observed_rate(
    plan: Plan, before: list[Replication], after: list[Replication], growth: float
) -> float:
    old, new = (_widest(plan, r) ** 2 * len(r) for r in (before, after))
    return max(math.log(old / new, growth), 1.0) if old > 0 and new > 0 else _BEST_RATE


def _widest(plan: Plan, found: list[Replication]) -> float:
    """The relative half-width. Of several outputs, those that cannot be told from 0 have none."""
    widths = [Summary.of(own).relative_half_width for own in plan.outputs(found)]
    return max((width for width in widths if width < 1), default=widths[0])


def _excess(plan: Plan, found: list[Replication], rtol: float, *, timed: bool) -> float:
    """The factor by which the variance should yet fall; 1 if it is time to stop."""
    steps, outputs = sum(r.steps for r in found), plan.outputs(found)
    in_vain = steps > _STEPS_IN_VAIN or plan.n * len(found) >= _CHAINS_IN_VAIN
    widths = {k: Summary.of(own).relative_half_width for k, own in enumerate(outputs)}
    if len(widths) > 1:
        # Pilots have looked for what is rare, so an output that never varies is taken as it is.
        widths = {k: width for k, width in widths.items() if width > _ROUNDING}
    # A value may be 0, of which no share can be told.
    needs = [1.0 if in_vain else _MOST_GROWTH for width in widths.values() if not width < 1]
    needs += [_MARGIN * (width / rtol) ** 2 for width in widths.values() if rtol < width < 1]
    if max(needs, default=1) > 1:
        return max(needs)
    # A narrow interval from a small run may only mean that the large errors have not shown yet.
    # No more work mends what is wrong with the method itself, or with the division into parts.
    whole = plan.result(found)
    caveats = {*plan.method._caveats(), *plan.notes, *plan.leading().notes}
    results = getattr(whole, "outputs", [whole] * len(outputs))
    for k in (k for k, width in widths.items() if width < 1):
        warnings = set(results[k].warnings) - caveats
        if any(isinstance(warning, Doubt) for warning in warnings) or is_skewed(outputs[k]):
            return 1 if in_vain and not timed else _GROWTH_IN_DOUBT**_BEST_RATE
    # If every chain hit the target, the rule of three bounds the chance that one would not.
    is_sure = len(results) == 1 and whole.value == 1 and 3 / (plan.n * len(found)) <= rtol
    is_sure = is_sure and bool(plan.process().form.target)
    return _GROWTH_IN_DOUBT**_BEST_RATE if 0 in widths.values() and not (in_vain or is_sure) else 1
