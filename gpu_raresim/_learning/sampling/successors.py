"""The law of one step from given states: exact over jumps, and by quadrature over uniforms."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from gpu_raresim._dynamics import Process
from gpu_raresim._dynamics.jumps import quotient
from gpu_raresim._engine import Floats
from gpu_raresim._learning.sampling import quadrature
from gpu_raresim._learning.sampling.quadrature import Rule
from gpu_raresim._learning.solving.linear import sums
from gpu_raresim._pilots import Pilot

Chains = dict[str, NDArray[Any]]


class Successors(NamedTuple):
    """The states that can follow, but for those where the chain ends."""

    chains: Chains
    parent: NDArray[np.int64]  # in rising order
    probability: Floats
    hit: Floats  # for each parent, the mean size of what is paid before or at this step's end


class Points(NamedTuple):
    """One step at each point of a rule."""

    successors: Successors
    going: NDArray[np.int64]  # the flat numbers of the points that made those successors
    ratios: Floats  # by parent and point: the model's own likelihood ratio
    paid: Floats  # likewise; 0 unless the path arrives


def select(chains: Chains, which: Any) -> Chains:
    return {name: column[which] for name, column in chains.items()}


def join(parts: list[Chains]) -> Chains:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def size(chains: Chains) -> int:
    return len(chains["x0"])


def by_jumps(process: Process) -> bool:
    """Whether learning follows the jumps. Otherwise it takes a step as a function of uniforms."""
    return process.has_jumps and (process.pays_for_stays or process.form.payoff is None)


def successors(
    pilot: Pilot,
    chains: Chains,
    count: int,
    rng: np.random.Generator,
    rule: Callable[[int, int, int, np.random.Generator], Rule] = quadrature.bulk,
) -> Successors:
    """About `count` successors of each chain, or else one for each jump."""
    if by_jumps(process := pilot.process()):
        return _timed_jumps(pilot, chains, count, rng)
    return at_points(pilot, chains, rule(size(chains), count, process.uniforms, rng)).successors


def at_points(pilot: Pilot, chains: Chains, rule: Rule) -> Points:
    process, (parents, count) = pilot.process(), rule.weights.shape
    parent, scores = np.repeat(np.arange(parents), count), rule.scores.reshape(process.uniforms, -1)
    reached, ratios, paid, _, ended = pilot.step(select(chains, parent), list(scores))
    going, probability = np.flatnonzero(~ended), rule.weights.ravel() * ratios
    hits = (probability * abs(paid)).reshape(parents, count).sum(axis=1)
    hits += process.mean_payment(chains) if process.form.accrues else 0.0
    found = Successors(select(reached, going), parent[going], probability[going], hits)
    return Points(found, going, ratios.reshape(parents, count), paid.reshape(parents, count))


def jumps(pilot: Pilot, chains: Chains) -> tuple[Successors, Floats]:
    """The successors' fields, whatever the clocks say, and each parent's total rate.

    `hit` is the chance of a jump into the target's region. If that does not count from the start,
    the chains that enter it are among the successors too.
    """
    process, parents = pilot.process(), size(chains)
    exits = process.exits(chains)
    total = np.broadcast_to(exits.total, parents)
    shares = quotient(np.column_stack(np.broadcast_arrays(total, *exits.rates)[1:]), total[:, None])
    parent, jump = np.nonzero(shares)
    reached = {name: chains[name][parent] for name in process.fields}
    for k, changes in enumerate(exits.changes):
        taken = np.flatnonzero(jump == k)
        for i, value in changes.items():
            reached[process.fields[i]][taken] = value[parent[taken]] if value.ndim else value
    pilot.meter.spend(len(parent))
    probability = shares[parent, jump]
    inside, stopped = ends(process, reached)
    going = ~stopped if process.form.opens else ~(inside | stopped)
    hits = sums(parent, probability * inside, parents)
    return Successors(select(reached, going), parent[going], probability[going], hits), total


def pays(process: Process, chains: Chains, total: Floats) -> Floats:
    """The size of what each state pays for a stay in it, whatever the clocks say."""
    inside = np.broadcast_to(process.in_region(chains), size(chains))
    if process.form.returns:
        # Chains that are steered past such a state would hide that the answer is not finite.
        process.state(chains).fail_if(total == 0, process.form.returns)
    return np.where(inside, abs(process.paid(chains, inside)), 0.0)


def ends(process: Process, chains: Chains) -> tuple[Any, Any]:
    """Which chains are in the target's region, and which at a stop."""
    form, inside = process.form, np.zeros(size(chains), bool)
    if not size(chains):
        return inside, inside
    stopped = inside | process.state(chains).test("stop", form.stop) if form.stop else inside
    return inside | process.in_region(chains) if form.target else inside, stopped


def _times(jumps: int, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Uniforms for the time of each jump, and their weights. A mere pair must be unbiased."""
    if count < 16:
        u = rng.random((jumps, 1))
        return np.hstack([u, 1 - u]), np.full((jumps, 2), 0.5)
    scores, weights = quadrature.bulk(jumps, 6, 1, rng)
    return special.ndtr(scores[0]), weights


def _timed_jumps(pilot: Pilot, chains: Chains, count: int, rng: np.random.Generator) -> Successors:
    process = pilot.process()
    form, ((reached, parent, probability, hit), total) = process.form, jumps(pilot, chains)
    if process.horizon is not None:
        reached["clock"] = chains["clock"][parent] + 1
    if process.time_limit:
        wait = np.maximum(form.opens - chains["time"], 0.0)
        window = np.minimum(process.left(chains), process.time_limit - form.opens)
        # A stay in the target that lasts until the window opens is owed, and ends the path.
        lasts = np.exp(-total * wait) * ((wait == 0) | ~ends(process, chains)[0])
        spans = [(0 * wait, -np.expm1(-total * wait), 1.0)] if form.opens else []
        spans += [(wait, -np.expm1(-total * window), lasts)] if window.any() else []
        u, share = _times(len(parent), count, rng)
        times = u.shape[1]
        u, share = (np.tile(x, len(spans)).ravel() for x in (u, share))
        each = np.repeat(np.arange(len(parent)), times * len(spans))
        span = np.tile(np.arange(len(spans)).repeat(times), len(parent))
        reached, parent = select(reached, each), parent[each]
        table = np.array([np.broadcast_arrays(*row) for row in spans])
        first, chance, before = table[span, :, parent].T
        reached["time"] = chains["time"][parent] + first - np.log1p(-u * chance) / total[parent]
        probability = probability[each] * share * chance * before
        hit = hit * lasts * -np.expm1(-total * window)
    elif form.opens:
        hit = hit * (chains["clock"] + 1 >= form.opens)
    if process.horizon is not None:
        probability = probability * (reached["clock"] < process.horizon)
    if form.opens and len(parent):
        probability = probability * ~process.in_target(reached)
    if process.pays_for_stays:
        hit = hit + process.occupancy(chains) * pays(process, chains, total)
    going = np.flatnonzero(probability)
    return Successors(select(reached, going), parent[going], probability[going], hit)
