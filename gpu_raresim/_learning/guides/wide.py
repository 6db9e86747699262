"""For a wide state or many uniforms, under a horizon: a linear forecast for each way."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy import special

from gpu_raresim._engine import Floats
from gpu_raresim._learning.budgets import step_work
from gpu_raresim._learning.context import Context
from gpu_raresim._learning.guides.candidate import Candidate, starved_share, starving, steering
from gpu_raresim._learning.proposals import ForecastProposal
from gpu_raresim._learning.proposals.forecasts import HOPELESS
from gpu_raresim._learning.sampling.successors import by_jumps
from gpu_raresim._learning.solving.linearisation import Way, find_way

_SCALES, _SEEDS = (1.0, 1.5, 2.2, 3.3, 5.0, 7.5), 200
"""Paths with all their noise scaled up arrive by every way that is nearly as likely as the best."""
_MOST_WAYS, _MOST_TERMS, _PATIENCE = 24, 800, 3
_TURN, _LEAST_TURN = 2e9, 1e4
"""After so many instructions and steps with ways yet to find, the other guides get their turn."""
_FIRST_LOOKS, _FAR_OFF = 2, 3.0
"""So they do after these looks, if the log of the ways' total is this far from the climbs'. The
model is then far from linear."""
_NEAR = 1.0
"""A way accounts for a path that it forecasts to arrive, or to miss by less than this."""
_NEGLIGIBLE, _STARVED = math.log(1e-5), math.log(1e3)


def offer(context: Context) -> Iterator[list[Candidate]]:
    process = context.process
    if not context.has_short_paths or by_jumps(process) or process.form.accrues:
        return
    if not context.has_cheap_climbs and process.form.target:
        yield []
    most = int(np.clip(_MOST_TERMS // (len(process.fields) + 2 * process.uniforms), 2, _MOST_WAYS))
    ways, looks = list[Way](), 0
    seeds, patience = (
        list(_seeds(context)),
        context.pilot.steps + max(_TURN / step_work(process), _LEAST_TURN),
    )
    for scores, lengths in seeds:
        for _ in _adding_ways(context, ways, scores, lengths, most):
            looks += 1
            is_lost = looks > _FIRST_LOOKS and _is_far_off(context, ways)
            if patience < math.inf and (context.pilot.steps > patience or is_lost):
                patience = math.inf
                yield []
    if not (ranked := _material(ways)):
        return
    ways, starved = ranked[:most], _starved_share(context, ranked[:most], ranked[most:])
    if starved < 1:  # or else it is not worth a kernel
        candidates = steering(context, forecasts(context, ways), starving(starved))
        yield [candidate._replace(starves=starved) for candidate in candidates]


def _is_far_off(context: Context, ways: Sequence[Way]) -> bool:
    total = special.logsumexp([-math.inf, *(way.log_share for way in ways)])
    return bool(context.climbs) and abs(total - max(x.log_mean for x in context.climbs)) > _FAR_OFF


def _seeds(context: Context) -> Iterator[tuple[Floats, np.ndarray]]:
    """Paths that arrived: their scores, by step, uniform and path, and their lengths."""
    process, scales_that_arrived = context.process, 0
    yield from ((climb.scores, climb.lengths) for climb in context.climbs)
    if process.form.target and not process.weighted:
        return
    count = int(np.clip(1e6 / process.step_limit / process.uniforms, _SEEDS, 8 * _SEEDS))
    for scale in _SCALES:
        scores = scale * context.rng.standard_normal((process.step_limit, process.uniforms, count))
        found = context.attempt(lambda scores=scores: context.climbing.replay(scores))  # type: ignore[misc]
        if found and (arrived := np.flatnonzero(found.paid)).size:
            best = arrived[np.argsort(-found.paid[arrived], kind="stable")[:_SEEDS]]
            yield scores[:, :, best], found.length[best]
            scales_that_arrived += len(arrived) >= count / 20
        if scales_that_arrived:
            return


def _adding_ways(
    context: Context, ways: list[Way], scores: Floats, lengths: np.ndarray, most: int
) -> Iterator[None]:
    """Look for a way near each path that none accounts for, until that proves vain.

    It pauses before each look.
    """
    tried, in_vain = np.zeros(len(lengths), bool), 0
    while in_vain < _PATIENCE and len(ways) < most + _PATIENCE:
        margins = np.max([w.margins(scores) for w in ways] or [np.full(len(tried), -np.inf)], 0)
        if not (strays := np.flatnonzero((margins < -_NEAR) & ~tried)).size:
            return
        yield
        seed = context.rng.choice(strays)
        tried[seed], path = True, scores[: lengths[seed], :, seed]
        way = context.attempt(lambda path=path: find_way(context.pilot, path, context.rng))  # type: ignore[misc]
        if way and not any(_is_same(way, other) for other in ways):
            ways.append(way)
            if any(way is other for other in _material(ways)):
                continue
        in_vain += 1


def _is_same(way: Way, other: Way) -> bool:
    steps = min(len(way.pull), len(other.pull))
    first, second = way.centre, other.centre
    squares = np.square(first).sum() + np.square(second).sum()
    return bool(squares - 2 * np.vdot(first[:steps], second[:steps]) < _NEAR**2)


def _material(ways: Sequence[Way]) -> list[Way]:
    """Those that can matter, the likeliest first."""
    ranked = sorted(ways, key=lambda way: -way.log_share)
    return [way for way in ranked if way.log_share > ranked[0].log_share + _NEGLIGIBLE]


def _starved_share(context: Context, ways: Sequence[Way], left_out: Sequence[Way]) -> float:
    """By the ways that found no room, and by the paths of subset simulation."""
    total, share = special.logsumexp([way.log_share for way in (*ways, *left_out)]), 0.0
    for way in left_out:
        share += math.exp(way.log_share - total) * _is_starved(ways, way.centre[..., None]).item()
    return max(share, starved_share(context.climbs, total, partial(_is_starved, ways)))


def _is_starved(ways: Sequence[Way], scores: Floats) -> np.ndarray:
    """Whether each path would weigh far more than the answer, under a fixed mixture of the ways."""
    logs = []
    for way in ways:
        centre = way.centre[: len(scores)]
        log_density = np.tensordot(centre, scores[: len(centre)], 2) - np.square(centre).sum() / 2
        logs.append(way.log_share + log_density)
    return special.logsumexp(logs, axis=0) < -_STARVED


def forecasts(context: Context, ways: Sequence[Way]) -> ForecastProposal:
    process, steps = context.process, context.process.step_limit
    slopes: Floats = np.zeros((len(ways), steps, len(process.fields)))
    # Once its last step is over, a way has failed.
    offsets: Floats = np.full((len(ways), steps), HOPELESS)
    moves: Floats = np.zeros((len(ways), steps, process.uniforms))
    for k, way in enumerate(ways):
        length = len(way.gains)
        slopes[k, : length - 1], offsets[k, : length - 1] = way.slopes[1:], way.offsets[1:]
        moves[k, :length] = way.gains
    # Rounding hides the last bits, in which linear algebra libraries differ.
    slopes, offsets, moves = (x.astype(np.float32).astype(float) for x in (slopes, offsets, moves))
    moves[~moves.any(axis=2), 0] = -1e-30
    gains = np.linalg.norm(moves, axis=2) * np.where(moves[..., 0] > 0, -1, 1)
    sizes, starts = (
        np.array([(way.log_size, np.clip(way.start, HOPELESS, 8)) for way in ways], np.float32).T
    ).astype(float)
    shape = len(process.fields), process.uniforms, None
    return ForecastProposal(*shape, sizes, starts, slopes, offsets, moves / gains[..., None], gains)
