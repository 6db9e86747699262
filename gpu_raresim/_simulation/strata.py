"""Dividing a problem's paths in two, so that each part can have a method of its own."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from gpu_raresim._compiler import cast, loops
from gpu_raresim._dynamics import Columns, Process, Transition
from gpu_raresim._dynamics.process import Draw
from gpu_raresim._engine import Ensemble
from gpu_raresim._numerics import vectors
from gpu_raresim._simulation.features import Recorded, progress, state_of
from gpu_raresim._simulation.law import Law
from gpu_raresim._simulation.rarity import Usual
from gpu_raresim._simulation.replication import Replication, Sample
from gpu_raresim._simulation.runner import Simulator

_MINOR = 0.1
"""In a part with less of the estimate, the variance that a cap on its chains adds is no matter."""


class Bound(NamedTuple):
    """The paths on which `sign` times a feature is above `level` when they pay."""

    feature: str
    sign: int
    level: float

    def __repr__(self) -> str:
        side = f"{self.feature} {'>' if self.sign > 0 else '<'} {self.sign * self.level:.4g}"
        return "all paths" if self == ALL else side


ALL = Bound("departure", 1, -1.0)


@dataclass(frozen=True, eq=False)
class Stratum:
    """The paths that pass any of the bounds. "departure" is measured from `usual`."""

    bounds: tuple[Bound, ...]
    usual: Usual

    @classmethod
    def empty(cls, process: Process) -> Self:
        return cls((), Usual(*np.zeros((len(Usual._fields), 1, len(process.fields)))))

    def features(self, process: Process, chain: Columns) -> dict[str, Any]:
        """All finite. Ties between them go to the first, so the general ones lead."""
        state, own = state_of(process, chain), progress(process, chain)
        return {
            **({} if own is None else {"payoff" if process.form.payoff else "score": own}),
            "departure": self.usual.departure(0, state),
            **{name: chain[name] for name in ("rise", "rarest")},
            **dict(zip(process.fields, state, strict=True)),
        }

    def holds(self, process: Process, chain: Columns) -> Any:
        """The bounds are a table, so that one kernel serves every stratum."""
        features = self.features(process, chain)
        names, values = list(features), list(features.values())
        levels = np.full((2, len(names)), math.inf)
        for name, sign, level in self.bounds:
            place = int(sign < 0), names.index(name)
            levels[place] = min(levels[place], level)
        above = loops.each(lambda gap: gap > 0, vectors.plus(values, -1.0, levels, 0))
        below = loops.each(lambda gap: gap < 0, vectors.plus(values, 1.0, levels, 1))
        ones = np.ones((1, len(names)))
        return vectors.dot(ones, 0, above) + vectors.dot(ones, 0, below) > 0

    def __repr__(self) -> str:
        return " or ".join(map(repr, self.bounds))


class Restricted(Recorded):
    """A process in which only the paths `inside` a stratum pay, or only the others."""

    def __init__(self, process: Process, stratum: Stratum | None = None, *, inside: bool) -> None:
        super().__init__(process)
        self._stratum, self._inside = stratum or Stratum.empty(process), float(inside)

    def _pays(self, chain: Columns) -> Any:
        return cast(self._stratum.holds(self, chain), float) == self._inside

    def payoffs(self, chain: Columns, matters: Any = True) -> list[Any]:
        if self.form.payoff is None:
            return [1.0]
        return [np.where(self._pays(chain), x, 0.0) for x in super().payoffs(chain, matters)]

    def step(self, chain: Columns, u: Sequence[Any], draw: Draw | None = None) -> Transition:
        moved = super().step(chain, u, draw)
        if self.form.payoff:
            return moved
        hit = moved.hit & self._pays(moved.chain)
        return moved._replace(hit=hit, lost=(moved.hit | moved.lost) & ~hit)


class Sum:
    """Runs a simulator for each of two strata, on independent streams, and adds their estimates."""

    def __init__(self, first: Simulator, second: Simulator) -> None:
        self._first, self._second = first, second
        sizes = [each.shape.columns * each.shape.capacity for each in (first, second)]
        self.shape = first.shape._replace(
            copies=first.shape.copies + math.ceil((3 + second.shape.copies) * sizes[1] / sizes[0])
        )
        self.programs = first.programs + second.programs

    def simulate(self, ensemble: Ensemble) -> list[Replication]:
        firsts = self._first.simulate(ensemble)
        with closing(ensemble.beside(self._second.shape)) as other:
            return list(map(_added, firsts, self._second.simulate(other)))


def _added(first: Replication, second: Replication) -> Replication:
    parts, value = (first, second), first.value + second.value
    if min(first.value, second.value) < 0:
        whole = Replication(0.0, 0.0, 0).with_mean(value)
        shares = np.abs([first.value, second.value]) / (abs(value) or math.inf)
    else:
        logs = np.array([first.log_value, second.log_value])
        whole = Replication(value, float(np.logaddexp(*logs)), 0)
        shares = np.exp(logs - whole.log_value) if whole.log_value > -math.inf else np.zeros(2)
    stages = [r.stages[-1] for r in parts if r.stages]
    if stages:  # the parts have only the target in common
        survivors = sum(stage.survivors for stage in stages)
        target = stages[0]._replace(survivors=survivors, log_probability=whole.log_value)
        whole = replace(whole, stages=(target._replace(steps=first.steps + second.steps),))
    pairs = zip(parts, shares.tolist(), strict=True)
    families = sorted((share * x for r, share in pairs for x in r.families), reverse=True)
    return replace(
        whole,
        families=tuple(families),
        steps=first.steps + second.steps,
        largest=float(max(shares * [r.largest for r in parts])),
        concentration=float(shares**2 @ [r.concentration for r in parts]),
        coalescence=float(shares**2 @ [r.coalescence for r in parts]),
        capped=sum(r.capped for r, share in zip(parts, shares, strict=True) if share > _MINOR),
        stalled=first.stalled or second.stalled,
        samples=(_pooled([r.samples[-1] for r in parts if r.samples]),) * bool(second.samples),
        law=first.law and second.law and Law.joined([first.law, second.law]),
    )


def _pooled(samples: Sequence[Sample]) -> Sample:
    samples = [sample for sample in samples if sample]
    return {name: np.concatenate([s[name] for s in samples]) for name in (samples or [{}])[0]}
