"""L'Ecuyer, Demers and Tuffin (2007), section 5.3; L'Ecuyer and Tuffin (2006), section 4."""

import math
import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from gpu_raresim._errors import InputError
from gpu_raresim._model import Jump, JumpChain
from gpu_raresim.catalog._checks import count, each, is_sequence, positive
from gpu_raresim.catalog._problem import SolvedHitting
from gpu_raresim.catalog._solvers import overflow_probability


def hrms(
    components: int | Sequence[int] = 10,
    epsilon: float | None = None,
    *,
    failure: float | Sequence[float] | None = None,
    repair: float | Sequence[float] = 1,
    needed: int | Sequence[int] = 2,
) -> SolvedHitting:
    """A highly reliable Markovian system goes down before all its components work again.

    `components` gives the number of components of each type. Each fails at its type's rate
    `failure` and is repaired at the rate `repair`; the system is down when fewer than `needed`
    of some type work. These three take one value per type, or one for all. Without `failure`
    the rates are the paper's: `epsilon` (default 0.001) for one type, and (epsilon,
    1.5 epsilon, 2 epsilon^2) for three.

    The state counts the failed components: an int for one type, else a tuple. The score is the
    log probability of the likeliest direct path to the target, on which one type fails again
    and again while the others count as working. It is 0 in the target.
    """
    types = len(components) if is_sequence(components) else 1  # type: ignore[arg-type]
    count("the number of component types", types, 64)
    sizes = each(count, "components", components, types)
    failures = each(positive, "failure", _failure_rates(failure, epsilon, types), types)
    repairs = each(positive, "repair", repair, types)
    fatal = [n - k + 1 for n, k in zip(sizes, each(count, "needed", needed, types), strict=True)]
    if min(fatal) < 1:
        raise InputError(
            f"needed ({needed}) exceeds components ({components}): the system would start down."
        )
    total_failure = math.fsum(map(operator.mul, sizes, failures))
    tables = [
        _direct_path_table(*of_type, total_failure)
        for of_type in zip(sizes, failures, repairs, fatal, strict=True)
    ]

    def failed(x: Any) -> Any:
        return x if types > 1 else (x,)

    def moved(x: Any, i: int, change: int) -> Any:
        return (*x[:i], x[i] + change, *x[i + 1 :]) if types > 1 else x + change

    def jumps(x: Any) -> list[Jump]:
        counts = list(enumerate(failed(x)))
        return [
            *(Jump((sizes[i] - k) * failures[i], moved(x, i, 1), "failure") for i, k in counts),
            *(Jump(k * repairs[i], moved(x, i, -1), "repair") for i, k in counts),
        ]

    def target(x: Any) -> Any:
        return reduce(operator.or_, map(operator.ge, failed(x), fatal))

    return SolvedHitting(
        JumpChain((0,) * types if types > 1 else 0, jumps),
        target=target,
        stop=lambda x: reduce(operator.add, failed(x)) == 0,
        score=lambda x: reduce(np.maximum, map(np.take, tables, failed(x))),
        _solver=lambda: overflow_probability(jumps, target, fatal),
    )


def _failure_rates(failure: Any, epsilon: float | None, types: int) -> Any:
    if failure is not None:
        if epsilon is not None:
            raise InputError("Give failure or epsilon, not both: epsilon only sets failure.")
        return failure
    if types not in (1, 3):
        raise InputError(f"With {types} component types, give their rates as failure=(...).")
    e = 0.001 if epsilon is None else positive("epsilon", epsilon)
    return e if types == 1 else (e, 1.5 * e, 2 * e * e)


def _direct_path_table(
    size: int, failure: float, repair: float, fatal: int, total_failure: float
) -> np.ndarray:
    """By number failed, log P(every jump is a failure of this type until `fatal` have failed)."""
    table = np.zeros(size + 2)
    for failed in reversed(range(fatal)):
        total = total_failure + failed * (repair - failure)
        table[failed] = table[failed + 1] + math.log((size - failed) * failure / total)
    return table
