"""Growing a job until its interval is narrow enough."""

import math
import time
from dataclasses import replace

from gpu_raresim._estimate.plan import MAX_N, Plan
from gpu_raresim._estimate.worker import Worker
from gpu_raresim._methods import Replication
from gpu_raresim._points.sets import ArrayPoints
from gpu_raresim._results import Summary

FIRST_N, REPLICATIONS, MAX_REPLICATIONS = 2**11, 32, 2**20
_MARGIN = 1.4
"""Aim below the tolerance by this factor in variance. A run that passes only by a lucky variance
estimate has too narrow an interval, and the margin makes that rare."""
_MOST_GROWTH = 32
_STEPS_IN_VAIN = 2e8


def reach(
    plan: Plan, worker: Worker, rtol: float, replications: int | None, *, fixed_n: bool
) -> tuple[Plan, list[Replication]]:
    """Run until the relative half-width is at most `rtol`, or time or memory runs out.

    Under array-RQMC the variance falls faster with n than with replications, so n grows first.
    Only the last n makes the result; the rounds before it count as pilots.
    """
    count = replications or REPLICATIONS
    most = plan.n if fixed_n else worker.call(lambda: plan.largest_n(plan.placement.open(), MAX_N))
    rate = 1.25 if isinstance(plan.points, ArrayPoints) else 1.0  # variance falls as n^-rate
    began = time.perf_counter()
    found = worker.run(plan, 0, count)
    while True:
        seconds, steps = time.perf_counter() - began, sum(r.steps for r in found)
        width = Summary.of(found).relative_half_width
        if width <= rtol or plan.known is not None or len(found) < count:
            return plan, found
        if math.isnan(width) and (steps > _STEPS_IN_VAIN or plan.n > 2**20):
            return plan, found
        excess = _MOST_GROWTH if math.isnan(width) else _MARGIN * (width / rtol) ** 2
        affordable = 0.8 * worker.seconds_left / seconds
        growth = min(
            2 ** math.ceil(math.log2(excess) / rate), _MOST_GROWTH, affordable, most / plan.n
        )
        # A small excess is cheaper to remove with more replications than by starting again.
        if growth >= 2 and (excess > 3 or replications):
            n = plan.n << int(math.log2(growth))
            plan = replace(plan, n=n, pilot_steps=plan.pilot_steps + steps)
            began = time.perf_counter()
            larger = worker.run(plan, 0, count)
            if len(larger) < min(count, 10):  # the time ran out after all
                wasted = sum(r.steps for r in larger) - steps
                smaller = n >> int(math.log2(growth))
                return replace(plan, n=smaller, pilot_steps=plan.pilot_steps + wasted), found
            found = larger
            continue
        more = min(min(excess - 1, 16, affordable) * count, MAX_REPLICATIONS - count)
        if replications or more < 1:
            return plan, found
        count += math.ceil(more)
        found += worker.run(plan, len(found), count - len(found))
