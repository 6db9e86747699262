"""Plain chains left to run: when their law stops changing, and how soon they forget."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpu_raresim._dynamics import Columns, Process
from gpu_raresim._engine import Floats
from gpu_raresim._model.form import OfState
from gpu_raresim._pilots.driving import Driven
from gpu_raresim._pilots.pilot import Pilot
from gpu_raresim._simulation.walks import Chains, Walks, is_going, taken

CHAINS = 2048
_FIRST, _MOST = 16, 2**17
_ALIKE = 0.075
"""Two samples of one law are further apart than this once in some 50,000 times."""
_CONFIRMATIONS = 3
"""Doublings of the time over which a law must stay the same."""
_MOST_WORK, _MOST_COMPARED = 2e9, 128
_VISITS, _ENDED, _FEW = 12, 0.2, 0.01
_CLOSE, _FORGOTTEN = 0.85, 0.1
"""Correlations with an earlier state. The second is 4.5 standard errors from none."""
_LONGEST_PERIOD, _PERIODIC = 1024, 0.2
"""The latter is the share of a field's variance that the phase must explain."""


class Walker:
    """A pilot's `Walks`."""

    def __init__(self, pilot: Pilot, process: Process, target: OfState | None) -> None:
        self._pilot, self._walks = pilot, Walks(process, target, CHAINS)
        self.process, self.start = process, self._walks.start

    def until(self, chains: Columns, goal: Any) -> Chains:
        walks, counts = self._walks, np.array([len(chains["x0"])])
        run = Driven(
            walks.shape, walks.programs, lambda own: walks.follow(own, chains, counts, goal)
        )
        self._pilot.simulate(run)
        return run.found


class Home(NamedTuple):
    """The state that was visited most."""

    fields: tuple[Any, ...]
    share: float  # of the visits; 0 if few chains made them


class Settling(NamedTuple):
    """What a run of so many steps showed."""

    length: int
    last: Chains  # the chains that had not ended
    stuck: Chains  # those that were the last to get into a state with no way out
    ended: bool  # too soon for a law to show
    steps: int | None = None  # after which the law of the payoff and of the `steady` fields held
    steady: tuple[str, ...] = ()
    drifting: str | None = None  # the name of a field whose law never held


class Mixing(NamedTuple):
    """How chains go on from a law that holds. Times are in steps."""

    stride: int  # over which they change but little
    memory: int  # after which they have forgotten where they were
    remembered: str | None  # the name of a field that they had not forgotten even then
    period: int
    home: Home


def most_steps(process: Process) -> int:
    """For how long a pilot may follow its plain chains."""
    return int(np.clip(_MOST_WORK / CHAINS / len(process.fields), 4096, _MOST))


def settle(
    walker: Walker, starts: Columns, least: int, most: int, rng: np.random.Generator
) -> Settling:
    """Run for twice as long, again and again, until the law holds. Chains may end on the way.

    Each chain is seen at a step of its own in the later half, which averages over any period.
    """
    process, steps, seen = walker.process, _FIRST, list[Floats]()
    names = process.fields[: len(process.fields) - process.layout.drawn]
    names = names[:: math.ceil(len(names) / _MOST_COMPARED)]
    chains = walker.start(taken(starts, np.arange(CHAINS) % len(starts["x0"])))
    stuck = taken(chains, slice(0))
    while True:
        chains = walker.until(chains, steps - rng.permutation(CHAINS) * (steps // 2) // CHAINS)
        stuck = taken(chains, chains["lost"]) if chains["lost"].any() else stuck
        chains = taken(chains, is_going(chains))
        left = len(chains["x0"])
        if not left or (left < (1 - _ENDED) * CHAINS and steps >= least):
            return Settling(steps, chains, stuck, ended=True)
        # Many may end at first, and the others then stay for long. So copies take their places.
        chains = taken(chains, np.arange(CHAINS) % left)
        seen.append(np.sort(_quantities(process, names, chains, process.payoffs)))
        if steps >= least:
            held = _first_held(seen)
            fields, payoffs = held[: len(names)], held[len(names) :]
            if held.max() < steps or steps >= most:
                break
        steps *= 2
    steady = tuple(name for name, since in zip(names, fields, strict=True) if since < steps)
    drifting = [_name(process, name) for name in names if name not in steady]
    since = max(*payoffs, *fields[fields < steps], _FIRST)
    settled = int(since) if since < steps and steady else None
    return Settling(steps, chains, stuck, False, settled, steady, next(iter(drifting), None))


def mix(walker: Walker, found: Settling, rng: np.random.Generator) -> Mixing:
    """Follow settled chains until no field, and no distance from its median, is remembered."""
    process, names = walker.process, found.steady

    def ranks(chains: Columns) -> Floats:
        values = _quantities(process, names, chains, lambda own: [process.score(own, False)])
        sizes = abs(values - np.median(values, axis=1, keepdims=True))
        # A few chains that are apart for long are in a well of their own, or in a long cycle.
        varies = np.tile((sizes > 0).mean(axis=1) > _FEW, 2)
        return np.array([_ranks(row) for row in (*values, *sizes)]) * varies[:, None]

    before = chains = walker.start(found.last)
    lag = stride = 1
    while True:
        # Unequal lags hide a period. They also hide an oscillation, but not its amplitude.
        chains = walker.until(chains, lag + rng.integers(lag // 2 + 1, size=len(chains["x0"])))
        before, chains = (taken(each, is_going(chains)) for each in (before, chains))
        if len(chains["x0"]) < CHAINS / 2:
            kept = np.ones(2 * len(names))
            break
        kept = (ranks(before) * ranks(chains)).sum(axis=1)
        if kept.max() < _FORGOTTEN or lag >= 4 * found.length:
            break
        scored = kept[len(names)] if process.form.score else 1.0
        stride = lag if min(kept.max(), scored) > _CLOSE else stride
        lag = max(lag * 3 // 2, lag + 1) if stride == lag else 2 * lag
    worst = min(int(kept.argmax()) % (len(kept) // 2), len(names) - 1)
    remembered = _name(process, names[worst]) if kept.max() >= _FORGOTTEN else None
    period = math.lcm(*_periods(process, names, found.last, found.length // 2))
    return Mixing(stride, lag, remembered, period, _most_visited(walker, found.last))


def _name(process: Process, field: str) -> str:
    return process.layout.names[process.fields.index(field)]


def _quantities(process: Process, names: Any, chains: Columns, others: Any) -> Floats:
    """A row for each of these fields, and for each value that `others` gives."""
    with np.errstate(all="ignore"):
        more = [x for x in others(chains)[:_MOST_COMPARED] if x is not None]
    return np.array(np.broadcast_arrays(*(chains[name] for name in names), *more), float)


def _first_held(seen: list[Floats]) -> Floats:
    """For each quantity, the steps from which on its law is that of the last sample."""
    held = np.full(len(seen[-1]), math.inf)
    for k, last in enumerate(seen[-1]):
        since = len(seen) - 1
        while since and _distance(seen[since - 1][k], last) < _ALIKE:
            since -= 1
        if len(seen) - since > _CONFIRMATIONS:
            held[k] = _FIRST * 2**since
    return held


def _distance(first: Floats, second: Floats) -> float:
    """Kolmogorov's, of two sorted samples."""
    both = np.concatenate([first, second])
    shares = [np.searchsorted(sample, both, "right") / len(sample) for sample in (first, second)]
    return float(abs(shares[0] - shares[1]).max())


def _ranks(column: Any) -> Floats:
    """With mean 0 and length 1; all 0 for a constant."""
    _, which, counts = np.unique(column, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[which]
    centred = ranks - ranks.mean()
    return centred / (np.linalg.norm(centred) or 1.0)


def _periods(process: Process, names: Any, chains: Columns, span: int) -> Iterator[int]:
    """Of each field, and of the parity of a walk on a lattice: the least that explains it."""
    whole = [chains[name] for name in process.fields if chains[name].dtype.kind != "f"]
    parity = sum(whole, 0 * chains["steps"]) % 2
    rows = np.array([_ranks(column) for column in (*(chains[name] for name in names), parity)])
    explained = []
    for period in range(1, min(span // 4, _LONGEST_PERIOD) + 1):
        counts = np.bincount(phases := chains["steps"] % period)
        sums = np.array([np.bincount(phases, row) for row in rows])
        by_chance = np.count_nonzero(counts) / len(phases)
        explained.append(((sums**2 / counts.clip(1)).sum(axis=1) - by_chance) / (1 - by_chance))
    for shares in np.transpose(explained):
        if shares.max() > _PERIODIC:
            yield int(np.argmax(shares > shares.max() - _PERIODIC / 2)) + 1


def _most_visited(walker: Walker, chains: Chains) -> Home:
    visits, numbers = [chains], [np.arange(len(chains["x0"]))]
    while len(visits) < _VISITS and len(numbers[-1]):
        moved = walker.until(visits[-1], 0)
        visits.append(taken(moved, is_going(moved)))
        numbers.append(numbers[-1][is_going(moved)])
    columns = [np.concatenate([visit[name] for visit in visits]) for name in walker.process.fields]
    words = [(c + 0.0).view(np.int64) if c.dtype.kind == "f" else c for c in columns]
    factors = np.random.default_rng(0).integers(2**62, size=len(words)) * 2 + 1
    codes = sum((word ^ word >> 32) * factor for word, factor in zip(words, factors, strict=True))
    _, firsts, which, counts = np.unique(codes, True, True, True)
    best = counts.argmax()
    visitors = np.unique(np.concatenate(numbers)[which == best])
    fields = tuple(column[firsts[best]].item() for column in columns)
    return Home(fields, counts[best] / len(which) if len(visitors) >= 10 else 0.0)
