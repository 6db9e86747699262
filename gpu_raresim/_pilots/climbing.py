"""Pilots on whole paths: a replay, and two ways for a sample of paths to climb to the target."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from gpu_raresim._dynamics import Biasing
from gpu_raresim._engine import Ensemble, Floats
from gpu_raresim._numerics import wide
from gpu_raresim._pilots.driving import Driven
from gpu_raresim._points import MonteCarlo
from gpu_raresim._simulation import Setup
from gpu_raresim._simulation.features import margins
from gpu_raresim._simulation.replay import MOST_SCORES, Replay
from gpu_raresim._simulation.subsets import Moves

if TYPE_CHECKING:
    from gpu_raresim._pilots.pilot import Pilot

T = TypeVar("T")
_GROUPS, _SIZES, _SCORES_AT_ONCE = 8, (64, 1024), 5e5
_SWEEPS, _KEPT, _MOST_LEVELS, _PATIENCE = 2, 0.25, 500, 3
_ACCEPTANCE = 0.44
"""The rate at which a random walk in one dimension mixes best."""
_SCALES = 1.0, 1.3, 1.7, 2.2, 3.3, 5.0, 7.5
_FIRST_TAPE = 256
"""The steps on a tape where paths have no horizon."""
_PAID = 1.5e308
"""Only a path that paid has so high a `best`."""


class Outcomes(NamedTuple):
    """For each path."""

    best: Floats  # the highest score after the start; infinite if the path paid
    paid: Floats  # in size
    length: np.ndarray


class Climbed(NamedTuple):
    """Independent groups of paths, each with its estimate; and the paths that paid."""

    log_estimates: Floats
    scores: Floats  # by step, uniform and path
    lengths: np.ndarray
    groups: np.ndarray
    levels: tuple[float, ...] = ()
    moves: Moves | None = None

    @property
    def log_mean(self) -> float:
        return float(np.logaddexp.reduce(self.log_estimates)) - math.log(len(self.log_estimates))


class Climbing:
    """Its runs share one kernel. `thrift` scales their size, and `frugality` their number."""

    def __init__(
        self,
        pilot: "Pilot",
        biasing: Biasing | None = None,
        thrift: float = 1.0,
        frugality: float = 1.0,
    ) -> None:
        self._pilot, process = pilot, pilot.process(biasing)
        steps = process.step_limit if process.horizon else min(_FIRST_TAPE, process.step_limit)
        steps = max(min(steps, MOST_SCORES // process.uniforms), 1)
        n = int(np.clip(_SCORES_AT_ONCE / (steps * process.uniforms) / _GROUPS, *_SIZES) * thrift)
        n, self._groups = max(n, _SIZES[0]), max(round(_GROUPS * frugality**0.5), 2)
        self._replay, self._n = Replay(Setup(process, MonteCarlo(), n), steps), n

    def replay(self, scores: Floats) -> Outcomes:
        """The paths of these scores, which go by step, uniform and path."""
        replay = self._replay

        def work(ensemble: Ensemble) -> Outcomes:
            replay.load(ensemble, scores)
            replay.sweep(ensemble, 0)
            chains = ensemble.read(parked=False)[0]
            return Outcomes(chains["best"], chains["paid"], chains["length"].astype(int))

        return self._run(work, 1, scores.shape[2])

    def moved(self, scores: Floats, sweeps: int) -> Floats:
        """The scores of paths that paid, after Metropolis moves among such paths."""
        replay = self._replay

        def work(ensemble: Ensemble) -> Floats:
            replay.load(ensemble, scores)
            stride = 0.3
            for number in range(sweeps):
                replay.sweep(ensemble, number, stride=stride, floor=_PAID)
                stride = _adapted(stride, ensemble.read(parked=False, limit=256)[0]["moved"])
            return replay.scores(ensemble.read(parked=False)[0])

        return self._run(work, 1, scores.shape[2])

    def by_margins(self, least: float) -> Iterator[Climbed]:
        """Where the target has several margins, a smaller subset simulation on each."""
        process = self._replay.setup.process
        gaps = margins(process, process.starts())
        for k, gap in enumerate(gaps if len(gaps) > 1 else [], 1):
            yield self.by_levels(None, least, -k if np.ravel(gap)[0] > 0 else k, 2)

    def by_levels(
        self,
        levels: Sequence[float] | None = None,
        least: float = -700.0,
        aim: int = 0,
        groups: int = 0,
    ) -> Climbed:
        """Subset simulation. Each level that is not given lets a share of all the paths pass.

        It ends at the log probability `least`. See `Replay.sweep` for `aim`.
        """
        replay = self._replay

        def work(ensemble: Ensemble) -> Climbed:
            at_end, numbers = self._pays_at_end(ensemble), count(1)
            floor, stride, stalls, placed = -math.inf, 1.0, 0, dict[float, float]()
            while True:
                move = {"floor": floor, "stride": stride, "at_end": at_end, "aim": aim}
                for _ in range(_SWEEPS - 1):
                    replay.sweep(ensemble, next(numbers), **move)
                if not len((chains := ensemble.read(parked=False, limit=128)[0])["best"]):
                    break
                bar = _next_level(chains["best"], floor, levels)
                stalls = stalls + 1 if bar is None else 0
                depth = wide.log(ensemble.scale[ensemble.live > 0].max())
                is_deep = levels is None and (depth < least or len(placed) >= _MOST_LEVELS)
                bar = math.inf if stalls >= _PATIENCE or is_deep else bar
                replay.sweep(ensemble, next(numbers), **move, bar=-math.inf if bar is None else bar)
                stride = _adapted(stride, chains["moved"]) if placed else 0.8
                if bar == math.inf:
                    break
                floor = floor if bar is None else bar
                placed |= {floor: stride} if floor > -math.inf else {}
            placed = {level: placed.get(level, stride) for level in levels or placed}
            moves = Moves(tuple(placed.values()), replay.steps, at_end)
            return self._climbed(ensemble)._replace(levels=tuple(placed), moves=moves)

        return self._run(work, groups or self._groups)

    def by_scale(self) -> Climbed | None:
        """Paths pay under noise that is scaled up, and go on paying while it is scaled back.

        That reads no score, so it finds the ways that a score hides. Paths that pay only under less
        noise are missed, so its estimates are as a rule too low.
        """
        replay = self._replay

        def paying(ensemble: Ensemble) -> float:
            best = ensemble.read(parked=False, limit=128)[0]["best"]
            return float(np.mean(best == math.inf)) if len(best) else 0.0

        def work(ensemble: Ensemble) -> Climbed | None:
            numbers = count()
            replay.fill(ensemble)
            for scale in _SCALES:
                replay.sweep(ensemble, next(numbers), stride=1.0, scale=scale)
                if (share := paying(ensemble)) > _KEPT / 4:
                    break
            if not share:
                return None
            # The log of a normal tail is about linear in the inverse of the variance.
            cold, stride = scale**-2, 0.8
            step = cold * math.log(_KEPT) / math.log(share / 2)
            for _ in range(_MOST_LEVELS):
                before = wide.log(ensemble.scale)
                bar = math.inf if cold == 1 else _PAID
                replay.sweep(ensemble, next(numbers), scale=cold**-0.5, bar=bar)
                if cold == 1 or not (alive := ensemble.live > 0).any():
                    break
                lost = float(np.mean((before - wide.log(ensemble.scale))[alive]))
                step *= float(np.clip(-math.log(_KEPT) / (lost + 1e-9), 0.5, 1.5))
                for _ in range(_SWEEPS + 1):
                    replay.sweep(
                        ensemble, next(numbers), scale=cold**-0.5, floor=_PAID, stride=stride
                    )
                stride = _adapted(stride, ensemble.read(parked=False, limit=64)[0]["moved"])
                cold = min(cold + step, 1.0)
            return self._climbed(ensemble)

        return self._run(work, self._groups)

    def _pays_at_end(self, ensemble: Ensemble) -> bool:
        """Whether even very noisy paths pay only at the limit. An earlier score is then vain."""
        process, replay = self._replay.setup.process, self._replay
        replay.fill(ensemble)
        if process.form.opens or process.horizon in (None, 1) or process.has_jumps:
            return bool(process.form.opens)
        replay.sweep(ensemble, 0, stride=1.0, scale=np.linspace(2, 5, ensemble.size))
        chains = ensemble.read(parked=False, limit=64)[0]
        lengths = chains["length"][chains["paid"] > 0]
        return bool(len(lengths) >= 10 and (lengths == process.step_limit).all())

    def _climbed(self, ensemble: Ensemble) -> Climbed:
        chains, counts = ensemble.read(parked=True)
        groups = np.repeat(np.arange(len(counts)), counts)
        with np.errstate(divide="ignore"):
            weights = wide.plain(chains["weight"]) if "weight" in chains else None
            logs = np.log(np.bincount(groups, weights, len(counts)) / self._n)
        lengths = chains["length"].astype(int)
        return Climbed(
            logs + wide.log(ensemble.scale), self._replay.scores(chains), lengths, groups
        )

    def _run(self, work: Callable[[Ensemble], T], groups: int, capacity: int = 0) -> T:
        shape = self._replay.shape
        shape = shape._replace(capacity=max(capacity, shape.capacity))
        run = Driven(shape, self._replay.programs, work)
        self._pilot.simulate(run, groups, together=True)
        return run.found


def _next_level(best: Floats, floor: float, given: Sequence[float] | None) -> float | None:
    """None if no path is above the floor."""
    if given is not None:
        return next((level for level in given if level > floor), math.inf)
    if not (higher := np.sort(best[best > max(floor, best.min())])).size:
        return math.inf if best.min() == math.inf else None
    return float(higher[-min(len(higher), int(_KEPT * len(best)) + 1)])


def _adapted(stride: float, moved: Floats) -> float:
    return round(min(stride * math.exp(1.5 * (moved.mean() - _ACCEPTANCE)), 1.0), 6) or 1e-6
