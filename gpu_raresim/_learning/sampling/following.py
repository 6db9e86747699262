"""Pilot runs that follow a fit: where its chains go, and what becomes of them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpu_raresim._engine import Ensemble, Floats
from gpu_raresim._learning.fit import LearnedImportance
from gpu_raresim._learning.proposals import LearnedProposal
from gpu_raresim._learning.sampling.successors import Chains, join, select, size
from gpu_raresim._methods import Branching, Steering
from gpu_raresim._numerics import wide
from gpu_raresim._pilots import Pilot
from gpu_raresim._pilots.driving import Driven
from gpu_raresim._pilots.genealogy import systematic
from gpu_raresim._simulation import Setup
from gpu_raresim._simulation.equalising import equalise
from gpu_raresim._simulation.flow import Flow
from gpu_raresim._simulation.steered import steered

_LEAST_CHAINS, _MOST_PAUSES, _MOST_STEPS = 128, 100, 8e6
_LEAST_SCALE = -60.0
"""A wide number. Held chains that stand for less are kept alive in vain."""
_CROWD, _MOST_CROWDED_STEPS = 6, 150
Sampler = LearnedImportance | LearnedProposal
"""What chains follow: a fit, by branching alone; or a proposal that has a fit."""


def fit_of(sampler: Sampler) -> LearnedImportance:
    fit = sampler.importance if isinstance(sampler, LearnedProposal) else sampler
    assert fit
    return fit


def with_fit(sampler: Sampler, fit: LearnedImportance) -> Sampler:
    return fit if isinstance(sampler, LearnedImportance) else replace(sampler, importance=fit)


def _flow(pilot: Pilot, sampler: Sampler, n: int, *, hold: bool) -> Flow:
    """Chains that all keep weight times importance at 1, in the kernel that a trial would use."""
    method = Steering(sampler) if isinstance(sampler, LearnedProposal) else Branching(sampler)
    process = pilot.process(method._biasing)
    setup = Setup(process, method._default_points(process), n)
    if isinstance(sampler, LearnedProposal):
        return steered(setup, sampler, survival=0.0, hold=hold)
    return Flow(setup.guided_by(sampler), equalise(process, sampler, survival=0.0), hold=hold)


def _strides(ensemble: Ensemble, flow: Flow, first: int, hold: int) -> Iterator[int]:
    """Advance until nearly all chains have ended, and pause after ever longer strides.

    Chains that are held at a fixed number neither die out nor multiply under a poor fit.
    """
    step, few = first, ensemble.live[0] / 50
    for _ in range(_MOST_PAUSES):
        stride = 1 + step // 12
        ensemble.advance(flow.programs[0], 0, {}, step, step + stride, hold)
        step += stride
        yield stride
        spent = ensemble.steps[0] > _MOST_STEPS or ensemble.scale[0] < _LEAST_SCALE
        if spent or ensemble.live[0] < few:
            return


def visits(
    pilot: Pilot, sampler: Sampler, count: int, rng: np.random.Generator, *, on_host: bool = False
) -> tuple[Chains, float]:
    """`count` states, spread as the chains spend their time; and the mean length of a path.

    If the fit is good, that is where the paths to the target spend theirs.
    """
    process, n = pilot.process(), int(np.clip(count // 12, _LEAST_CHAINS, 1024))
    flow = _flow(pilot, sampler, n, hold=False)
    seen, durations = [process.starts(n)], [np.ones(n)]

    def work(ensemble: Ensemble) -> None:
        flow.fill(ensemble)
        for stride in _strides(ensemble, flow, 0, n):
            seen.append(ensemble.read(parked=False)[0])
            durations.append(np.full(size(seen[-1]), float(stride)))

    pilot.simulate(Driven(flow.shape, flow.programs, work), on_host=on_host)
    shares = np.concatenate(durations)
    return select(join(seen), systematic(shares, count, rng)), shares.sum() / n


def outcomes(pilot: Pilot, sampler: Sampler, chains: Chains) -> Floats:
    """Start one chain from each state. Returns the logs of estimates of h / exp(fit) there.

    Many are -inf, since their lineages die out.
    """
    process, n, fit = pilot.process(), size(chains), fit_of(sampler)
    flow = _flow(pilot, sampler, n, hold=True)
    weight = wide.near_exp2((fit.log_probability - fit._on(process, chains)) * wide.LOG2_E)
    start = chains | {"weight": weight, "root": np.arange(n), "paid": np.zeros(n)}
    found = np.full(n, -np.inf)

    def work(ensemble: Ensemble) -> None:
        ensemble.load(flow.programs[0].columns, start, np.array([n]))
        # Step 0 is skipped: in it the rule would number the roots anew.
        list(_strides(ensemble, flow, 1, n))
        arrived, live = (ensemble.read(parked=parked)[0] for parked in (True, False))
        np.logaddexp.at(found, arrived["root"], wide.log(arrived["weight"]) - fit.log_probability)
        np.logaddexp.at(found, live["root"], wide.log(ensemble.scale[0]))

    pilot.simulate(Driven(flow.shape, flow.programs, work))
    return found


def is_crowded(pilot: Pilot, flow: Flow, n: int) -> bool:
    """Whether one replication has far more than n chains alive, and for long."""
    crowded = 0

    def work(ensemble: Ensemble) -> None:
        nonlocal crowded
        flow.fill(ensemble)
        for stride in _strides(ensemble, flow, 0, 0):
            crowded += stride * (ensemble.live[0] > _CROWD * n)
            if crowded > _MOST_CROWDED_STEPS:
                return

    pilot.simulate(Driven(flow.shape, flow.programs, work))
    return crowded > _MOST_CROWDED_STEPS
