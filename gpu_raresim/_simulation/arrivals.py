"""Adding up the weights of the chains that reach a level."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from gpu_raresim._engine import Chains, Counts, Ensemble, Floats, Moments
from gpu_raresim._numerics import wide
from gpu_raresim._simulation.law import Law, quantity
from gpu_raresim._simulation.replication import Replication, Sample, Stage
from gpu_raresim._simulation.setup import Setup
from gpu_raresim._simulation.thinning import KEPT, Thinning

_ANCESTRY_SAMPLE = 512
_FAMILIES, _MANY = 6, 20
"""So many of the largest are noted, if they are the tail of so many."""
_MOST_UNTHINNED = 4 * KEPT  # of a smaller n, thinning would keep most
_NO_EXPONENT = -1e15


class Arrivals:
    """Sums over parked chains, per replication, in units of `unit * 2^exponent`.

    Args:
        unit: The wide factor that turns a weight into its share of a probability.
        final: These chains hit the target, so their ancestry is worth a look.
    """

    def __init__(self, setup: Setup, unit: Floats, *, final: bool) -> None:
        self._setup, self._unit, self._final = setup, unit, final
        self.count = np.zeros(len(unit), np.int64)
        self.exponent = np.full(len(unit), _NO_EXPONENT)
        self._total, self._squares, self._largest = np.zeros((3, len(unit)))
        self._seen: list[Sample] = []
        self._scored: list[list[Law]] = [[] for _ in unit]
        self._thinning: Thinning | None = None
        self._turn = 0

    def add_parked(self, ensemble: Ensemble) -> None:
        """Chains without a weight count alike. Within `finish`, the sums come a little later."""
        counts, self._turn = ensemble.parked, self._turn + 1
        if not counts.any():
            return

        def add(sums: list[Moments], sample: Chains | None) -> None:
            ones = np.full(len(counts), wide.ONE), counts.astype(float), counts.astype(float)
            self._add(counts, *(sums[0] if sums else ones))
            if sample:
                self._keep(*_weighted(sample), counts / np.maximum(sample[1], 1))

        if self._final and self._setup.tallied:
            self._tally(*self._scores(ensemble))
        wanted = ensemble.has("ratio") or (self._final and ensemble.has("root"))
        limit = self._setup.samples or wanted * _ANCESTRY_SAMPLE
        ensemble.survey(["weight"] if ensemble.has("weight") else [], limit, add)

    def _scores(self, ensemble: Ensemble) -> Chains:
        """The "score" and "weight" of the parked chains, or under a large n of enough of them."""
        process = self._setup.process
        if self._setup.n > _MOST_UNTHINNED:
            self._thinning = self._thinning or Thinning(process, ensemble.columns)
            return self._thinning.of_parked(ensemble, self._turn)
        chains, counts = _weighted(ensemble.read(parked=True))
        with np.errstate(all="ignore"):
            return chains | {
                "score": np.broadcast_to(quantity(process, chains), counts.sum())
            }, counts

    def _tally(self, chains: Sample, counts: Counts) -> None:
        logs = wide.log(chains["weight"]) + np.repeat(wide.log(self._unit), counts)
        parts = (np.split(column, np.cumsum(counts)[:-1]) for column in (chains["score"], logs))
        for laws, *own in zip(self._scored, *parts, strict=True):
            laws.append(Law(*own))

    def _laws(self, ensemble: Ensemble) -> list[Law | None]:
        if not self._setup.tallied:
            return [None] * ensemble.size
        nothing, levels = Law(np.zeros(0), np.zeros(0)), self._setup.tallied
        return [
            Law.of(*Law.joined([nothing, *laws]), levels, np.random.default_rng(stream))
            for laws, stream in zip(self._scored, ensemble.streams(0).tolist(), strict=True)
        ]

    def _add(self, counts: Counts, maximum: Floats, total: Floats, squares: Floats) -> None:
        maximum = np.where(counts > 0, maximum, _NO_EXPONENT)
        exponent = np.maximum(self.exponent, np.floor(maximum))
        old, new = np.exp2(self.exponent - exponent), np.exp2(np.floor(maximum) - exponent)
        self._total = self._total * old + total * new
        self._squares = self._squares * old**2 + squares * new**2
        self._largest = np.maximum(self._largest * old, wide.plain(maximum - exponent))
        self.count, self.exponent = self.count + counts, exponent

    def _keep(self, chains: Sample, counts: Counts, stride: Floats) -> None:
        owner = np.repeat(np.arange(len(counts)), counts)
        log_stake = (
            wide.log(chains["weight"]) + (wide.log(self._unit) + np.log(stride + 1e-300))[owner]
        )
        log_ratio = wide.log(chains["ratio"]) if "ratio" in chains else np.zeros(len(owner))
        names = ["root", *self._setup.process.columns] if self._setup.samples else ["root"]
        kept = {name: chains[name] for name in names if name in chains}
        kept |= {"owner": owner, "log_weight": log_stake + log_ratio, "log_ratio": log_ratio}
        self._seen.append(kept)

    def _pooled(self) -> Sample:
        return {name: np.concatenate([s[name] for s in self._seen]) for name in self._seen[0]}

    def _log_total(self) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(self._total) + self.exponent * np.log(2.0) + wide.log(self._unit)

    def stages(self, level: float | None, steps: Counts) -> list[Stage]:
        log_probability = self._log_total()
        if self._seen and not self._final:
            # Part of the weight may still sit in the ratio column; a sample is enough for a report.
            seen = self._pooled()
            sums = np.full((2, len(steps)), -np.inf)
            np.logaddexp.at(sums[0], seen["owner"], seen["log_weight"])
            np.logaddexp.at(sums[1], seen["owner"], seen["log_weight"] - seen["log_ratio"])
            log_probability += np.subtract(*np.where(self.count > 0, sums, 0.0))
        columns = self.count.tolist(), log_probability.tolist(), steps.tolist()
        return [Stage(level, *row) for row in zip(*columns, strict=True)]

    def samples(self) -> list[Sample]:
        """For each replication, the sampled chains."""
        if not (self._setup.samples and self._seen):
            return [{}] * len(self.count)
        seen = self._pooled()
        order = np.argsort(seen["owner"], kind="stable")
        parts = np.split(
            order, np.searchsorted(seen["owner"][order], np.arange(1, len(self.count)))
        )
        names = [*self._setup.process.columns, "log_weight"]
        return [{name: seen[name][part] for name in names} for part in parts]

    def _ancestry(self) -> tuple[list[float], list[tuple[float, ...]]]:
        """The `coalescence` and the `families` of each replication."""
        size = len(self.count)
        if not (self._seen and "root" in self._seen[0]):
            return [0.0] * size, [()] * size
        seen = self._pooled()
        owner = seen["owner"]
        share = np.exp(seen["log_weight"] - self._log_total()[owner])
        share /= np.maximum(np.bincount(owner, share, size), 1e-300)[owner]
        lineages, lineage = np.unique(owner << 32 | seen["root"], return_inverse=True)
        owners, shares = lineages >> 32, np.bincount(lineage, share)
        together = np.bincount(owners, shares**2, size) - np.bincount(owner, share**2, size)
        # A heavy chain of a sample stands for others like it, but they need not be its kin.
        sampled = np.bincount(owner, None, size)[owners]
        alone = np.maximum(shares * sampled / self.count[owners], np.minimum(shares, 1 / sampled))
        shares = np.where(np.bincount(lineage) == 1, alone, shares)
        ranked = shares[np.lexsort((-shares, owners))]
        firsts = np.searchsorted(owners, np.arange(size + 1)).tolist()
        return np.maximum(together, 0.0).tolist(), [
            tuple(ranked[first : first + _FAMILIES].round(6).tolist()) * (end - first >= _MANY)
            for first, end in pairwise(firsts)
        ]

    def replications(
        self,
        ensemble: Ensemble,
        stages: Sequence[Sequence[Stage]],
        earlier_samples: Sequence[Sequence[Sample]] = (),
    ) -> list[Replication]:
        """The final records. `stages` and `earlier_samples` go level by level."""
        mantissa = wide.plain(self._unit - np.floor(self._unit))
        exponent = np.clip(self.exponent + np.floor(self._unit), -3000, 3000).astype(np.int32)
        total = np.where(self.count > 0, self._total, 1.0)
        with np.errstate(over="ignore"):
            values = np.ldexp(self._total * mantissa, exponent)
        coalescence, families = self._ancestry()
        columns = (
            values.tolist(),
            self._log_total().tolist(),
            ensemble.steps.tolist(),
            zip(*stages, strict=True),
            np.where(self.count > 0, self._largest / total, 0.0).tolist(),
            (self._squares / total**2).tolist(),
            coalescence,
            ensemble.capped.tolist(),
        )
        samples = zip(*earlier_samples, self.samples(), strict=True)
        return [
            Replication(*row, samples=own if self._setup.samples else (), law=law, families=top)  # type: ignore[misc]
            for *row, own, law, top in zip(
                *columns, samples, self._laws(ensemble), families, strict=True
            )
        ]


def _weighted(sample: Chains) -> Chains:
    chains, counts = sample
    return {"weight": np.full(counts.sum(), wide.ONE)} | chains, counts
