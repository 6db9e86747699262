"""The partial derivatives of elementwise operations. To add one, add its row.

A row maps the result and the operands to a partial for each operand. A condition stands for 1 where
it holds and 0 elsewhere, and None for 0 everywhere. An operation without a row gets differences.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpu_raresim._compiler.nodes import Node
from gpu_raresim._compiler.tracer import Tracer

_ROOT_TAU = math.sqrt(math.tau)
_NUDGE, _LEAST_NUDGE = 2.0**-17, 2.0**-27
"""Of an operand's size, and at 0. The first balances the error of a difference with rounding."""


def _rows(names: str, rule: Callable[..., Sequence[Any]]) -> dict[str, Callable[..., Any]]:
    return dict.fromkeys(names.split(), rule)


_RULES: dict[str, Callable[..., Sequence[Any]]] = {
    "add": lambda y, a, b: (1, 1),
    "subtract": lambda y, a, b: (1, -1),
    "multiply": lambda y, a, b: (b, a),
    "divide": lambda y, a, b: (inverse := 1 / b, -y * inverse),
    "negative": lambda y, a: (-1,),
    "square": lambda y, a: (2 * a,),
    "sqrt": lambda y, a: (0.5 / y,),
    "copysign": lambda y, a, b: (np.sign(a) * np.sign(y), None),
    "select": lambda y, condition, a, b: (None, condition, ~condition),
    "exp": lambda y, a: (y,),
    "expm1": lambda y, a: (y + 1,),
    "log": lambda y, a: (1 / a,),
    "log1p": lambda y, a: (1 / (1 + a),),
    "logaddexp": lambda y, a, b: (np.exp(a - y), np.exp(b - y)),
    "tanh": lambda y, a: (1 - y * y,),
    "expit": lambda y, a: (y * (1 - y),),
    "sin": lambda y, a: (np.cos(a),),
    "cos": lambda y, a: (-np.sin(a),),
    "ndtr": lambda y, a: (np.exp(-0.5 * a * a) * (1 / _ROOT_TAU),),
    "ndtri": lambda y, a: (np.exp(0.5 * y * y) * _ROOT_TAU,),
    **_rows("positive conjugate to_float to_single", lambda y, a: (1,)),
    **_rows("absolute fabs", lambda y, a: (np.sign(a),)),
    **_rows("power float_power", lambda y, a, b: (b * a ** (b - 1), y * np.log(a))),
    **_rows("remainder fmod", lambda y, a, b: (1, np.rint((y - a) / b))),
    **_rows("maximum minimum fmax fmin at_least at_most", lambda y, a, b: (y == a, y != a)),
    **_rows("floor ceil trunc rint sign floor_divide heaviside", lambda y, *a: [None] * len(a)),
}


def partials(node: Node, result: Tracer) -> Sequence[Any]:
    """Those that nothing reads drop out of the graph."""
    operands = [Tracer(result.recording, argument) for argument in node.arguments]
    if rule := _RULES.get(node.operation.name):
        return rule(result, *operands)
    return [
        _difference(node, operands, k) if x.dtype.kind == "f" else None
        for k, x in enumerate(operands)
    ]


def _difference(node: Node, operands: Sequence[Tracer], k: int) -> Any:
    x: Any = operands[k]
    nudge, ends = np.where(x == 0, _LEAST_NUDGE, abs(x) * _NUDGE), list[Any]()
    for moved in (x + nudge, x - nudge):
        arguments = (*node.arguments[:k], moved.node, *node.arguments[k + 1 :])
        number = x.recording.operation(node.operation, node.dtype, arguments, node.literals)
        ends.append(Tracer(x.recording, number))
    return (ends[0] - ends[1]) / (2 * nudge)
