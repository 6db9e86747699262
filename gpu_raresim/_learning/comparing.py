"""Finding the paths on which one sample of paying paths has far less mass than another.

The totals are too rough to compare. But where a method has next to no paths, even a rough estimate
tells, so each tail of each feature of the paths is compared on its own.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from gpu_raresim._dynamics import Process
from gpu_raresim._engine import Floats
from gpu_raresim._learning.evidence import lower_bounds
from gpu_raresim._learning.sampling.successors import select
from gpu_raresim._simulation import Replication
from gpu_raresim._simulation.features import state_of
from gpu_raresim._simulation.rarity import Usual
from gpu_raresim._simulation.replication import Sample
from gpu_raresim._simulation.strata import ALL, Bound, Stratum

_TAILS, _THIN_TAILS = (0.1, 0.01), (0.001, 0.0)
"""The shares of the method's paths that lie beyond the bounds that are tried. A thin tail is never
cut off: the method would lose a path to it so seldom that its error bar could miss the loss."""
_FAR = (0.5, 1.0), (3.0, 0.0)
"""Bounds beyond all of the method's paths, in gaps from their median to their last; and the mass,
in paths, that an ordinary tail may still hold there."""
_EXCESS, _BY_CHANCE = 2.0, 4.0
"""A tail is starved if it holds so many times what the method found, and so many paths more."""
_OFTEN, _OFTEN_AMONG_MANY, _MANY = 0.2, 0.35, 4
"""A tail is suspect if it seems starved in the first share of the replications. One of more than a
few fields may do so by chance, and needs the second."""
_MOST_BOUNDS, _OUTERMOST = 6, 8
_LUCKY = 16
"""One replication in so many may have met by luck what the job will not."""
_UNDERRATED = 10.0
"""An estimate that one replication carries is as a rule too low, often by this factor."""
_LONE = 10.0
"""A path is a fluke if its mass stands out so many times farther than one in each replication."""


class Paths(NamedTuple):
    """Paths that paid. Each stands for `mass` in the estimate of its `replication`."""

    chains: Sample
    mass: Floats
    replication: np.ndarray
    replications: int

    @classmethod
    def of(cls, found: Sequence[Replication], log_unit: float) -> Self | None:
        samples = {k: r.samples[-1] for k, r in enumerate(found) if r.samples and r.samples[-1]}
        numbers = np.repeat(list(samples), [len(s["log_weight"]) for s in samples.values()])
        if not len(numbers):
            return None
        names = samples[numbers[0]]
        chains = {name: np.concatenate([s[name] for s in samples.values()]) for name in names}
        mass = np.exp(np.minimum(chains["log_weight"] - log_unit, 300.0))
        return cls(chains, mass, numbers, len(found))

    def without_flukes(self) -> Self:
        """A method does not sample what it met by a fluke: its job may never meet that again."""
        gaps = self.mass - np.median(self.mass)
        usual = np.sort(gaps)[-min(self.replications + 1, (len(gaps) + 1) // 2)]
        kept = gaps <= _LONE * max(usual, 1e-9 * np.median(self.mass))
        return self._replace(
            chains=select(self.chains, kept),
            mass=self.mass[kept],
            replication=self.replication[kept],
        )

    def masses(self, among: np.ndarray | slice = slice(None)) -> Floats:
        """Each replication's estimate of the mass of these paths."""
        sums = np.bincount(self.replication[among], self.mass[among], self.replications)
        return sums.astype(float)

    def steady_mass(self, among: np.ndarray) -> float:
        """Their mass without the luck of a replication or two, in which one chain branched."""
        masses = np.sort(self.masses(among))
        return float(np.minimum(masses, masses[-1 - len(masses) // _LUCKY]).mean())


class Comparison(NamedTuple):
    stratum: Stratum  # the tails that are starved or suspect
    inside: np.ndarray  # which of the other sample's paths it holds
    missing: Floats  # by replication of the other sample: what it has there beyond the first's
    proved: bool
    is_unvisited: bool  # a material part of that mass lies far beyond all of the first sample


class _Tail(NamedTuple):
    bound: Bound
    own: np.ndarray
    other: np.ndarray
    slack: float
    is_thin: bool = False
    is_far: bool = False


def is_measured(masses: Floats) -> np.ndarray:
    """For each row of replications' estimates, whether none of them carries it."""
    return np.asarray(2 * masses.max(axis=-1) < masses.sum(axis=-1))


def compare(process: Process, own: Paths, other: Paths, material: float) -> Comparison:
    """What `own` lacks of `other`, where that is more than the `material` mass."""
    states = np.array(state_of(process, own.chains))
    stratum = Stratum((), Usual.of(states, np.ones(len(own.mass))))
    # The mass of one path, as the effective sample size has it.
    grain = _BY_CHANCE * np.square(own.mass).sum() / own.mass.sum() / own.replications
    tails = list(_tails(process, stratum, own, other, grain))
    slacks, is_far = np.array([tail.slack for tail in tails]), np.array([t.is_far for t in tails])
    missing, proved, is_unvisited = np.zeros(other.replications), False, False
    many = set(process.fields) if len(process.fields) > _MANY else set()
    among_many = np.array([tail.bound.feature in many for tail in tails])
    free = np.ones(len(own.mass), bool), np.ones(len(other.mass), bool)
    for _ in range(_MOST_BOUNDS):
        seen = np.array([own.steady_mass(tail.own & free[0]) for tail in tails])
        masses = np.array([other.masses(tail.other & free[1]) for tail in tails])
        bars, means = _EXCESS * seen + material + slacks, masses.mean(axis=1)
        often = np.quantile(masses, 1 - _OFTEN, axis=1)
        is_sure = lower_bounds(masses) > bars
        usual = np.where(among_many, np.quantile(masses, 1 - _OFTEN_AMONG_MANY, axis=1), often)
        is_suspect = is_sure | ((means > bars) & (usual > bars))
        # What lies where the method never goes is missing for sure, however seldom it was met.
        is_suspect |= is_far & (means * np.where(is_measured(masses), 1, _UNDERRATED) > bars)
        is_unvisited |= bool((is_far & (means > bars)).any())
        if not is_suspect.any():
            break
        proved |= bool(is_sure.any())
        # One heavy path lies in many tails by chance, so it must not choose among them.
        means = np.minimum(masses, often[:, None]).mean(axis=1)
        best = int(np.where(is_suspect, means - _EXCESS * seen, -math.inf).argmax())
        missing += masses[best] - seen[best]
        # The near part of a starved tail is thinly sampled too, so the bound moves in.
        kind, most = tails[best].bound[:2], max((means[best] - seen[best]) / 2, seen[best])
        cuts = [k for k in range(best + 1) if tails[k].bound[:2] == kind and not tails[k].is_thin]
        wider = (k for k in cuts if seen[k] <= most and tails[best].bound != ALL)
        tail = tails[next(wider, cuts[-1])]
        stratum = replace(stratum, bounds=(*stratum.bounds, tail.bound))
        free = free[0] & ~tail.own, free[1] & ~tail.other
    return Comparison(stratum, ~free[1], missing, proved, is_unvisited)


def _tails(
    process: Process, stratum: Stratum, own: Paths, other: Paths, usual: float
) -> Iterator[_Tail]:
    """Those of one feature and side come together, the widest first. The last is all paths."""
    features = [stratum.features(process, paths.chains) for paths in (own, other)]
    for name in features[0]:
        mine, theirs = (
            np.broadcast_to(each[name], len(paths.mass))
            for each, paths in zip(features, (own, other), strict=True)
        )
        for sign in (1, -1):
            order = np.argsort(sign * mine)
            ranked, running = (sign * mine)[order], np.cumsum(own.mass[order])
            # Paths in a tail may weigh far more than most, as those of a large payoff do.
            outer = own.mass[sign * mine >= ranked[-_OUTERMOST:][0]]
            grain = max(usual, _BY_CHANCE * outer.mean() / own.replications)
            places = _places(running)
            # A bound lies off the values themselves, which backends may round differently.
            levels = (ranked[places] + 1e-9 * abs(ranked[places])).tolist()
            reach = float(ranked[-1] - ranked[len(ranked) // 2])
            far = {levels[-1] + gap * reach: paths * grain / _BY_CHANCE for gap, paths in _FAR}
            for level, slack in (dict.fromkeys(levels, grain) | far).items():
                beyond = sign * mine > level, sign * theirs > level
                is_thin = level > levels[-1 - len(_THIN_TAILS)] and level not in far
                yield _Tail(Bound(name, sign, level), *beyond, slack, is_thin, level in far)
    everything = (np.ones(len(paths.mass), bool) for paths in (own, other))
    yield _Tail(ALL, next(everything), next(everything), usual)


def _places(running: Floats) -> list[int]:
    """Where the tails begin among ranked paths, whose masses have these running sums.

    Many light paths may fill a tail, and hide a starved way that lies nearer. So each share is also
    taken of the mass, where that makes a far wider tail.
    """
    count = len(running)
    by_count = [int((1 - tail) * (count - 1)) for tail in _TAILS + _THIN_TAILS]
    by_mass = np.searchsorted(running, (1 - np.array(_TAILS)) * running[-1]).tolist()
    pairs = zip(by_mass, by_count, strict=False)
    return sorted(by_count + [own for own, other in pairs if count - own > 2 * (count - other)])
