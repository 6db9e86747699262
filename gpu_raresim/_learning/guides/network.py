"""For any chain: fit log h to a weighted ensemble, steer the next by that fit, and fit again."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gpu_raresim._engine import Floats
from gpu_raresim._engine.recorder import Table
from gpu_raresim._learning.budgets import step_work
from gpu_raresim._learning.context import Context
from gpu_raresim._learning.guides.candidate import Candidate
from gpu_raresim._learning.network_fit import NetworkImportance
from gpu_raresim._learning.proposals import NetworkProposal
from gpu_raresim._learning.proposals.network import doubted
from gpu_raresim._learning.sampling.successors import join
from gpu_raresim._learning.solving.committor import Committor
from gpu_raresim._learning.solving.descent import Trainer
from gpu_raresim._learning.solving.lapses import Lapse, Lapses
from gpu_raresim._learning.solving.tail_odds import TailOdds
from gpu_raresim._learning.solving.tilting import Tilting
from gpu_raresim._learning.solving.tree import Tree, rows_of
from gpu_raresim._methods import Branching, Steering
from gpu_raresim._numerics import wide
from gpu_raresim._pilots.genealogy import Genealogy, Shares, stride_for
from gpu_raresim._points import Sobol
from gpu_raresim._simulation import Setup
from gpu_raresim._simulation.features import margins, state_of
from gpu_raresim._simulation.spreading import TAIL_SHARE
from gpu_raresim._simulation.steered import steered

# Budgets.
_ROUND_STEPS, _ROUND_WORK, _ROUND_SIZES = 2e5, 4e9, (256, 4096)
_MOST_ROUNDS, _MOST_UNOFFERED = 12, 5
_TRIED_STATES, _LAPSES_REPEATED, _LEAST_CALLS = 8000, 4, 4e5

# Thresholds.
_FLATTER = 0.6
"""Rounds resample by this power of weight times h, so that the fit sees the sides of the way."""
_FORESEEN, _STALLED, _GOOD = 2.5, 0.6, 4.0
"""A fit is offered once the log of its forecast is this near a round's result, and the variance of
one chain has ceased to fall by this factor, or is below this."""
_MOST_BOOST = 200.0
"""A level with a smaller part of the chains than one in so many is no way, but a stray."""
_FAILED = 3.0
"""A round that found less than the one before, by this logarithm, has lost the way. The
first tree is rougher, and may be twice as far off."""
_ROUND_TAILS, _RUN_TAILS = 0.05, 0.2
"""The least tail draws of a chain: between two resamplings of a round, and in all of a run."""
_log = logging.getLogger("gpu_raresim")


def offer(context: Context) -> Iterator[list[Candidate]]:
    for proposal in _proposals(context) if context.process.step_limit > 1 else ():
        method = Steering(proposal, branching=context.branches)
        yield [Candidate(method, forecast=proposal.forecast)] if proposal else []


def importances(context: Context) -> Iterator[list[Candidate]]:
    """The same fits, as functions that a user can call."""
    for proposal in filter(None, _proposals(context)):
        fit = _distilled(context, proposal)
        yield [Candidate(Branching(fit), fit, fit.log_probability)]


def _distilled(context: Context, proposal: NetworkProposal) -> NetworkImportance:
    """A network that does without the margins, which only the problem knows."""
    assert context.exploration
    process, tree = (
        context.process,
        _followed(context, proposal, context.exploration.tree.steps, proposal.forecast),
    )
    rows = np.vstack(
        [
            tree.rows[tree.starts.ravel()[::8]],
            rows_of(context.pilot, context.exploration.chains)[::32],
        ]
    )
    logs = np.clip(proposal.value.on(rows), proposal.forecast - 10, proposal.ceiling)
    own = len(process.fields) + bool(process.form.score)
    count = len(margins(process, process.starts())) + proposal.forecasts.shape[1]
    rows = np.delete(rows, np.s_[own : own + count], axis=1)
    trainer = Trainer(rows, len(process.fields), 1, max(logs.std(), 1.0), 0.0, context.rng)
    trainer.raise_by(logs.mean())
    trainer.fit(trainer.standardised(rows), lambda out, k: out - logs[k], 1000, (1e-2, 1e-4))
    fit = NetworkImportance(
        (),
        0.0,
        process.form.limit,
        process.form.score,
        tuple(zip(process.layout.keys, process.layout.shapes, strict=True)),
        network=trainer.network,
        ceiling=proposal.ceiling,
    )
    return replace(fit, log_probability=float(fit._on(process, process.starts())[0]))


def _proposals(context: Context) -> Iterator[NetworkProposal | None]:
    """Ever better ones; or None, to give other guides their turn when rounds lose the way.
    Every fit also sees the first tree, so that no way is forgotten.
    """
    if not (context.affords(_LEAST_CALLS) and context.exploration):
        return
    (first, reach, *_), process = context.exploration, context.process
    value = Committor(process, first, context.rng)
    tilting, trees, best = Tilting(context.pilot, value, context.rng), [first], first
    tails = TailOdds(context.pilot, value, tilting, reach, context.rng)
    length = process.horizon if process.horizon and not process.form.stop else first.steps
    lapses, ahead = Lapses(), tilting.ahead if process.has_jumps else tails.ahead
    variance, is_ripe, offered, losses = math.inf, False, 0, 0
    for turn in range(1, _MOST_ROUNDS + 1):
        value.learn(trees, lapses, best.log_found)
        for _ in range(2):
            tilting.learn(chains := _relevant(trees, lapses, value, best.log_found, context.rng))
            tails.learn(chains, length)
        usual = best.usual(logs := value(best.rows))
        proposal = NetworkProposal(
            *(len(process.fields), process.uniforms, None),
            value=value.network,
            tilt=tilting.network,
            masses=tails.draws.tails.masses,
            groups=tails.draws.groups,
            shifts=tails.draws.shifts,
            odds=tails.network,
            forecasts=context.pilot.forecasts,
            usual=usual,
            drifts=best.drifts(doubted(logs, best.along(usual))),
            axes=context.pilot.axes,
            share=min(_RUN_TAILS / length, TAIL_SHARE),
            forecast=best.log_found,
            ceiling=value.ceiling,
        )
        if is_ripe := is_ripe or turn in (offered + _MOST_UNOFFERED, _MOST_ROUNDS):
            offered = turn
            yield proposal
        if turn == _MOST_ROUNDS:
            return
        chains, shares = best.sampled(logs, best.log_found, _TRIED_STATES, context.rng)
        rows = rows_of(context.pilot, chains)
        lapses.note(Lapse(chains, rows, value(rows), shares), ahead(chains, rows))
        tree = _followed(context, proposal, length, best.log_found)
        trees, before = list(dict.fromkeys([first, best, tree])), variance
        is_ripe, variance = not is_ripe, math.inf
        if tree.log_found > best.log_found - _FAILED * (2 if best is first else 1):
            best, length, variance = tree, tree.steps, tree.variance(value(tree.rows))
            context.untried = Steering(proposal, branching=context.branches)
        elif (losses := losses + 1) == 2:
            yield None
        is_ripe &= abs(tree.log_found - logs[0]) < _FORESEEN
        is_ripe &= variance < _GOOD or _STALLED * before < variance < math.inf
        _log.debug(
            "gpu-raresim: the network forecast %.4g, and its round found %.4g; variance %.2g.",
            *(logs[0], tree.log_found, variance),
        )


def _followed(
    context: Context, proposal: NetworkProposal, length: float, log_answer: float
) -> Tree:
    """One round: chains that the proposal steers, until little of the answer is yet to come."""
    process = context.process
    last = process.step_limit if process.horizon else min(3 * length + 64, process.step_limit)
    # Under a limit alone, a fit that underrates the later times would never be shown them.
    rest = -math.inf if process.form.limit and not process.form.stop else math.log(0.05)

    assert context.exploration
    usual = context.exploration.usual

    def resample(chains: Table, log_weights: Floats, step: int, found: float) -> Shares | None:
        logs = np.minimum(proposal.value.on(rows_of(context.pilot, chains))[:, 0], proposal.ceiling)
        stakes, stride = log_weights + logs, stride_for(process, chains, step)
        least = max(found + rest, min(proposal.forecast, log_answer) - 5 * _FAILED)
        if step >= last or np.logaddexp.reduce(stakes) < least:
            return None
        columns = {
            "weight": wide.near_exp2((proposal.forecast - logs) * wide.LOG2_E),
            "share": np.full(1, max(proposal.share, _ROUND_TAILS / stride)),
        }
        departures = usual.departure(0, state_of(process, chains))
        return Shares(_shares(stakes, logs, departures), logs, stride, columns)

    steps = min(_ROUND_STEPS, _ROUND_WORK / step_work(process)) * context.effort
    n = int(np.clip(steps / length, *_ROUND_SIZES))
    # Between two resamplings, chains branch by the bare fit.
    bare = replace(proposal, usual=proposal.usual - 1e6, drifts=proposal.drifts * [[1], [0]])
    genealogy = Genealogy(steered(Setup(process, Sobol(), n), bare), n, resample)
    context.pilot.simulate(genealogy)
    return Tree(context.pilot, genealogy)


def _shares(stakes: Floats, logs: Floats, departures: Floats) -> Floats:
    """Flatter than is best for an estimate, so that the fit sees more than the middle of the way.

    Under a long limit few chains are climbing at any one time, and a fit would never see what it
    underrates. So each level of h that has few gets more, and so does each rare pattern of the
    discrete fields.
    """
    shares = np.exp(_FLATTER * (stakes - stakes.max()))
    level = np.floor((logs - logs.min()).clip(0, 1e4) / 2).astype(int)
    for bins in level, np.ceil(departures / 4).astype(int):
        sums = np.bincount(bins, shares)[bins]
        shares = shares * np.minimum(shares.sum() / (sums + 1e-300), _MOST_BOOST) ** _FLATTER
    return shares


def _relevant(
    trees: Sequence[Tree],
    lapses: Lapses,
    value: Committor,
    log_answer: float,
    rng: np.random.Generator,
) -> Table:
    count = _TRIED_STATES // len(trees)
    parts = [tree.sampled(value(tree.rows), log_answer, count, rng)[0] for tree in trees]
    return join(parts + [lapse.chains for lapse in lapses] * _LAPSES_REPEATED)
