"""Running the plans of a family as one batch, where they differ only in their constants.

The numbers are those of separate runs. A GPU needs the batch: one plan may have too few chains.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from contextlib import closing
from functools import lru_cache

import numpy as np

from gpu_raresim._backends.lowering import Joint, outline
from gpu_raresim._engine import Program, batch_size
from gpu_raresim._engine.joint import JointEnsemble
from gpu_raresim._estimate.plan import Plan, run
from gpu_raresim._simulation import Replication
from gpu_raresim._simulation.averages import Averages
from gpu_raresim._simulation.fixed_steps import FixedSteps
from gpu_raresim._simulation.flow import Flow
from gpu_raresim._simulation.runner import REAL

_joint = lru_cache(maxsize=16)(Joint.of)


def run_together(plans: Sequence[Plan], first: int, count: int) -> list[list[Replication]]:
    """These replications of each plan. All have one seed and one placement."""
    groups, found = defaultdict[Hashable, list[int]](list), dict[int, list[Replication]]()
    for number, plan in enumerate(plans):
        groups[_kind(plan) or number].append(number)
    for numbers in groups.values():
        own = [plans[number] for number in numbers]
        each = _batched(own, first, count) if own[1:] else [run(own[0], first, count)]
        found |= zip(numbers, each, strict=True)
    return [found[number] for number in range(len(plans))]


def _kind(plan: Plan) -> Hashable:
    """Equal for plans whose simulators do the same on the host. None if that cannot be told."""
    if type(plan) is not Plan or plan.known is not None or plan.samples or plan.tallied:
        return None
    if not isinstance(simulator := plan.simulator(), Flow | FixedSteps | Averages):
        return None
    process, form = plan.process(), plan.process().form
    limits = form.limit, form.earlier_limits, process.step_limit, process.ends_at_once
    outlines = tuple(map(outline, simulator.programs))
    return id(plan.method), repr(plan.points), plan.n, repr(process.start), limits, outlines


def _batched(plans: Sequence[Plan], first: int, count: int) -> list[list[Replication]]:
    simulator, backend, found = plans[0].simulator(), plans[0].placement.open(), list[Replication]()
    programs = zip(*(plan.simulator().programs for plan in plans), strict=True)
    joints: dict[Program, Joint] = {own[0]: _joint(own) for own in programs}
    backend.expect(list(joints.values()))
    while left := len(plans) * count - len(found):
        size = max(batch_size(backend, simulator.shape, left), 1)
        members, numbers = np.divmod(len(found) + np.arange(size), count)
        own = backend, simulator.shape, plans[0].seed, REAL, first + numbers
        with closing(JointEnsemble(*own, joints, members)) as ensemble:
            found += simulator.simulate(ensemble)
    return [found[k * count : (k + 1) * count] for k in range(len(plans))]
