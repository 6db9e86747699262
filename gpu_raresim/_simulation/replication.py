"""What one independent replication found."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_raresim._errors import ModelError
from gpu_raresim._simulation.law import Law

Sample = dict[str, NDArray[Any]]
"""Some chains' columns, and the "log_weight" that each stands for in the estimate."""

_COALESCENCE = "kinship"  # its key in stored records
_UNSTORED = "samples", "outputs", "terms", "law"


class Stage(NamedTuple):
    """The way to one level. The level None is the target."""

    level: float | None
    survivors: int
    log_probability: float  # of reaching this level from the start
    steps: int


@dataclass(frozen=True)
class Replication:
    """One unbiased estimate, and what the diagnostics need to judge it.

    `value` may underflow where `log_value` does not. Of the shares that single chains have in the
    estimate, `largest` is the greatest and `concentration` the sum of squares. `coalescence` is
    the sum of products over pairs of chains with a common ancestor. `families` are the few largest
    shares that the descendants of one starting chain have, if there are many such.

    A run that estimates several numbers has a record for each in `outputs`, and one that combines
    several has them in `terms`. `law` is that of the score on arrival, if it was asked for. With
    `per`, the answer is the mean of `value` over the mean of `per`.
    """

    value: float
    log_value: float
    steps: int
    stages: tuple[Stage, ...] = ()
    largest: float = 0.0
    concentration: float = 0.0
    coalescence: float = 0.0
    capped: int = 0  # lock-steps in which weight was carried in place of copies
    stalled: bool = False  # a fixed number of chains was given up, because too few arrived
    samples: tuple[Sample, ...] = field(default=(), compare=False, repr=False)
    outputs: tuple["Replication", ...] = ()
    terms: tuple["Replication", ...] = ()
    law: Law | None = field(default=None, compare=False, repr=False)
    per: float | None = None
    families: tuple[float, ...] = ()

    @property
    def each(self) -> tuple["Replication", ...]:
        return self.outputs or (self,)

    @classmethod
    def of_sums(cls, total: float, squares: float, n: int, steps: int) -> "Replication":
        """The record of the mean of n payoffs."""
        if not math.isfinite(total):
            raise ModelError("The sum of the payoffs overflows. Scale the payoff down.")
        concentration = squares / total / total if total else 0.0
        concentration = concentration if math.isfinite(concentration) else 0.0
        return cls(0.0, 0.0, steps, concentration=concentration).with_mean(total / n)

    @classmethod
    def of_outputs(cls, outputs: Sequence["Replication"]) -> "Replication":
        """The first of these, with all of them if there are several."""
        return replace(outputs[0], outputs=tuple(outputs)) if len(outputs) > 1 else outputs[0]

    def with_mean(self, mean: float) -> "Replication":
        """The record of a mean, which may be negative, and has no levels."""
        log = math.log(mean) if mean > 0 else -math.inf if mean == 0 else math.nan
        return replace(self, value=mean, log_value=log, stages=())

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON: a logarithm that is not finite becomes None. Samples are left out."""
        record = {name: value for name, value in vars(self).items() if name not in _UNSTORED}
        record[_COALESCENCE] = record.pop("coalescence")
        if self.per is None:
            del record["per"]
        if families := record.pop("families"):
            record["families"] = list(families)
        record["log_value"] = finite_or_none(self.log_value)
        record["stages"] = [
            stage._asdict() | {"log_probability": finite_or_none(stage.log_probability)}
            for stage in self.stages
        ]
        return record

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> "Replication":
        def log(stored: float | None) -> float:
            return -math.inf if stored is None else stored

        stages = tuple(
            Stage(**stage | {"log_probability": log(stage["log_probability"])})
            for stage in record["stages"]
        )
        log_value = math.nan if record["value"] < 0 else log(record["log_value"])
        fields: dict[str, Any] = {**record, "log_value": log_value, "stages": stages}
        fields["coalescence"] = fields.pop(_COALESCENCE)
        fields["families"] = tuple(record.get("families", ()))
        return cls(**fields)


def linearised(found: Sequence[Replication]) -> Sequence[Replication]:
    """For a ratio, values whose mean is the ratio of the means, and whose spread is its error.

    A mean of ratios would keep its bias however many there were.
    """
    if found[0].per is None:
        return found
    values, pers = np.array([(r.value, r.per) for r in found]).T
    if not pers.any():
        raise ModelError(
            "No cycle reached the end, so the mean may be infinite. Check that the end can be "
            "reached, or give a time or a number of steps."
        )
    ratio = values.mean() / pers.mean()
    means = ratio + (values - ratio * pers) / pers.mean()
    return [replace(r.with_mean(x), per=None) for r, x in zip(found, means.tolist(), strict=True)]


def finite_or_none(value: Any) -> Any:
    """A number, or nested lists of them, as strict JSON."""
    if np.ndim(value):
        return list(map(finite_or_none, value))
    return float(value) if math.isfinite(value) else None
