"""The point sets that a user can choose."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from gpu_raresim import _checks
from gpu_raresim._backends.contract import Draw, Order, PointTable
from gpu_raresim._errors import InputError
from gpu_raresim._points import generators, korobov

NO_POINTS = PointTable(Draw.DIGITAL, generators.none(0))


@dataclass(frozen=True)
class MonteCarlo:
    """Independent uniforms, and no sort."""

    def _table(self, uniforms: int, axes: int, n: int) -> PointTable:
        return PointTable(Draw.JITTER, generators.none(uniforms))


@dataclass(frozen=True)
class Classical:
    """Classical RQMC: each chain follows one point of a Korobov lattice of unbounded dimension.

    The lattice is randomly shifted and folded by the baker's transform. A prime n works best.

    Args:
        multiplier: The lattice's parameter, coprime to n. By default a short search picks one.
    """

    multiplier: int | None = None

    def __post_init__(self) -> None:
        if self.multiplier is not None:
            _checks.whole("multiplier", self.multiplier, 1, 2**31)

    def _table(self, uniforms: int, axes: int, n: int) -> PointTable:
        """Only the shift, which all chains share. Each chain carries its place in the lattice."""
        return PointTable(Draw.ADDITIVE, generators.none(uniforms))

    def _multiplier_for(self, n: int) -> int:
        if self.multiplier is not None and math.gcd(int(self.multiplier), n) != 1:
            raise InputError(f"multiplier={self.multiplier} must be coprime to n={n}; change one.")
        return int(self.multiplier or korobov.multiplier(n))


@dataclass(frozen=True, kw_only=True)
class ArrayPoints:
    """Array-RQMC: chains are sorted before each step, and the chain of rank i takes point i.

    Args:
        sort: How a tuple of keys orders the chains: "lexicographic", "hilbert" or "batch".
        by_weight: Add each chain's weight as a last key. By default it is added under
            importance sampling when the problem has no `sort_key`.
    """

    sort: str = "lexicographic"
    by_weight: bool | None = None

    def __post_init__(self) -> None:
        _checks.one_of("sort", self.sort, [order.name.lower() for order in Order])
        _checks.one_of("by_weight", self.by_weight, (True, False, None))

    @property
    def _order(self) -> Order:
        return Order[self.sort.upper()]

    def _batched(self, axes: int) -> int:
        """Of the dimensions that the sort spans, how many own some bits of the rank."""
        return axes if self.sort == "batch" else 1


@dataclass(frozen=True)
class Sobol(ArrayPoints):
    """Array-RQMC with Sobol' points, randomised afresh at each step.

    Args:
        scramble: "matrix" (a linear scramble and a digital shift), "shift" alone, or "nested".
    """

    scramble: str = "matrix"

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.one_of("scramble", self.scramble, ("matrix", "shift", "nested"))

    def _table(self, uniforms: int, axes: int, n: int) -> PointTable:
        draw = {"matrix": Draw.MATRIX, "shift": Draw.DIGITAL, "nested": Draw.NESTED}[self.scramble]
        return PointTable(draw, generators.sobol(uniforms, self._batched(axes)))


@dataclass(frozen=True)
class Lattice(ArrayPoints):
    """Array-RQMC with a randomly shifted rank-1 lattice.

    Args:
        baker: Fold each coordinate about 1/2, which helps smooth models.
        vector: A generating vector (1, z1, z2, ...) for n points, with one z per uniform; the
            leading 1 stands for the rank. By default the lattice steps by the golden ratio and
            other quadratic irrationals, so it stays even while the population changes size.
    """

    baker: bool = True
    vector: Sequence[int] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.one_of("baker", self.baker, (True, False))
        if self.vector is not None:
            entries = _checks.reals("vector", self.vector)
            vector = tuple(_checks.whole("each entry of vector", z, 1) for z in entries)
            object.__setattr__(self, "vector", vector)
            if self.sort == "batch":
                raise InputError('A vector of your own needs sort="lexicographic" or "hilbert".')

    def _table(self, uniforms: int, axes: int, n: int) -> PointTable:
        draw = Draw.ADDITIVE | Draw.BAKER if self.baker else Draw.ADDITIVE
        if self.vector is None:
            return PointTable(draw, generators.kronecker(uniforms, self._batched(axes)))
        if len(self.vector) != uniforms + 1 or self.vector[0] != 1:
            raise InputError(
                f"vector must be 1, for the rank, and then one entry for each of the {uniforms} "
                f"uniforms of a step; got {self.vector}."
            )
        return PointTable(draw, generators.rank_one(self.vector[1:], n))


@dataclass(frozen=True)
class Stratified(ArrayPoints):
    """Array-RQMC with one independent point in each cell of a grid."""

    def _table(self, uniforms: int, axes: int, n: int) -> PointTable:
        return PointTable(Draw.JITTER, generators.strata(uniforms, self._batched(axes), axes))


Points = MonteCarlo | Classical | Sobol | Lattice | Stratified

_NAMED: dict[str, Points] = {
    "mc": MonteCarlo(),
    "sobol": Sobol(),
    "lattice": Lattice(),
    "stratified": Stratified(),
    "classical": Classical(),
}


def resolve(points: Any) -> Points:
    """Accept a point set or its name."""
    if isinstance(points, Points):
        return points
    _checks.one_of("points", points, _NAMED)
    return _NAMED[points]
