"""Fitting interpolated tables: explore, solve, follow the fit, and solve again where it leads."""

from collections.abc import Sequence

import numpy as np

from gpu_raresim._learning import forms
from gpu_raresim._learning.equation import Transitions, project, refine, solve_on_grid
from gpu_raresim._learning.fit import LEFT, SCORE, LearnedImportance, Source
from gpu_raresim._learning.successors import Chains, join, select, successors
from gpu_raresim._learning.visits import explore, follow, systematic
from gpu_raresim._methods import Pilot
from gpu_raresim._points import Points

_STATES_BY_DIMENSION = (1000, 1500, 5000, 8000)
_ADDITIVE_STATES, _ADDITIVE_ROUNDS = 5000, 3
_GENERATIONS = 300
_STIFFNESS = 1.0


class Interpolation:
    """The fits of one problem. `effort`, 1 by default, scales the number of visited states."""

    def __init__(self, pilot: Pilot, points: Points, effort: float) -> None:
        self._pilot, self._process = pilot, pilot.process()
        self._points, self._effort = points, effort
        self._rng = np.random.default_rng(pilot.seed)

    def fits(self) -> list[LearnedImportance]:
        """The fits that could be made, the most promising first."""
        process = self._process
        explored = explore(self._pilot, self._rng, int(_GENERATIONS * self._effort))
        if explored is None:
            return []
        self._explored, self._log_guess = explored
        fields, clock = forms.varying_fields(process, explored.chains), forms.clock(process)
        if forms.fits_grid(process, [*fields, *clock]):
            return self._on_grid([*fields, *clock])
        if process.hitting.score is None:
            return []
        by_score = self._on_grid([SCORE, *clock])
        return [*self._additive(fields, by_score[0]), by_score[0]]

    def _on_grid(self, sources: Sequence[Source]) -> list[LearnedImportance]:
        process, dimension = self._process, forms.dimension(self._process, sources)
        count = int(_STATES_BY_DIMENSION[dimension] * self._effort)
        moves = self._transitions(self._scattered(sources, count), sources)
        axes = forms.grid(process, moves.here, sources)
        rough = LearnedImportance.of(process, [solve_on_grid(axes, moves, self._log_guess)])
        visited = follow(self._pilot, rough, self._points, count, self._rng)
        if dimension > 1:
            moves = self._transitions(
                join([visited, self._scattered(sources, count // 2)]), sources
            )
            axes = forms.grid(process, moves.here, sources)
            rough = LearnedImportance.of(process, [solve_on_grid(axes, moves, self._log_guess)])
            visited = follow(self._pilot, rough, self._points, count, self._rng)
        tables = refine(rough.tables, self._transitions(visited, sources), _STIFFNESS)
        return [LearnedImportance.of(process, tables), rough] if tables else [rough]

    def _additive(
        self, fields: Sequence[Source], fit: LearnedImportance
    ) -> list[LearnedImportance]:
        process, found = self._process, []
        sources = [SCORE, *forms.clock(process), *fields]
        for _ in range(_ADDITIVE_ROUNDS):
            count = int(_ADDITIVE_STATES * self._effort)
            visited = follow(self._pilot, fit, self._points, count, self._rng)
            visited = join([process.starts(), visited, self._scattered([SCORE], count // 20)])
            moves = self._transitions(visited, sources)
            at = forms.coordinates(process, visited, sources)
            tables = project(forms.additive(process, at, fields), at, fit.on(process, visited))
            if refined := refine(tables, moves, _STIFFNESS):
                fit = LearnedImportance.of(process, refined)
                found = [fit]
        return found

    def _scattered(self, sources: Sequence[Source], count: int) -> Chains:
        """Explored states, thinned where they crowd, and with clocks spread over all times."""
        process, chains = self._process, self._explored
        timeless = [source for source in sources if source != LEFT] or list(sources)
        at = forms.coordinates(process, chains, timeless)
        axes = forms.grid(process, at, timeless)
        nearest = [np.rint(axis.position(at[axis.source])).astype(int) for axis in axes]
        node = np.ravel_multi_index(nearest, [len(axis.knots) for axis in axes])
        order = np.argsort(node, kind="stable")
        shares = 1 / np.bincount(node)[node[order]]
        chains = select(chains, order[systematic(shares, count, self._rng)])
        used = (np.arange(count) * 0.7548776662466927 + self._rng.random()) % 1
        if process.time_limit:
            chains["time"] = used * process.time_limit
        elif process.horizon:
            chains["clock"] = (used * process.horizon).astype(np.int64)
        return chains

    def _transitions(self, chains: Chains, sources: Sequence[Source]) -> Transitions:
        process = self._process
        order = np.lexsort(list(forms.coordinates(process, chains, sources[:3]).values()))
        chains = join([process.starts(), select(chains, order)])
        count = 8 if forms.dimension(process, sources) > 1 and process.uniforms == 1 else 16
        reached, parent, probability, hit = successors(self._pilot, chains, count, self._rng)
        here, there = (forms.coordinates(process, side, sources) for side in (chains, reached))
        return Transitions(here, there, parent, probability, hit)
