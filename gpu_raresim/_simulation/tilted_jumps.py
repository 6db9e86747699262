"""One jump by other rates, which the model's own step is then given."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from gpu_raresim._compiler import cast, loops
from gpu_raresim._dynamics import Columns, Process
from gpu_raresim._dynamics.choice import Choice, Given
from gpu_raresim._dynamics.holding import DEFENSIVE_SHARE
from gpu_raresim._dynamics.jumps import quotient, total
from gpu_raresim._numerics import vectors

_BELOW_ONE = 1 - 2.0**-53
_SHORTEST = 0.05
"""Of the limit. If a clock were forced into any time left, a path could be kept from ending."""


def tilted_jump(
    process: Process,
    chain: Columns,
    u: Sequence[Any],
    share: Any,
    factors: Sequence[Any] | None = None,
) -> tuple[Sequence[Any], Any]:
    """What the model gets for uniforms, and the likelihood ratio, with each rate times its factor.

    With the chance `share` any possible jump is taken, whatever its rate. With the same chance, the
    clock strikes anywhere in the time left.
    """
    exits = process.exits(chain)
    rates = exits.rates if factors is None else vectors.times(exits.rates, factors)
    can, pace = loops.each(lambda rate: cast(rate > 0, float), exits.rates), total(rates)
    weights = vectors.added(rates, quotient(share / (1 - share) * pace, total(can)), can)
    choice = Choice.by(weights, whole := total(weights), u[0])
    ratio = choice.among(exits.rates) / choice.among(weights) * quotient(whole, exits.total)
    ratio = np.where(whole > 0, ratio, 1.0)
    if not process.time_limit:
        return [Given(choice), *u[1:]], ratio
    left = process.left(chain)
    law = Waits.of(process.time_limit, left, exits.total, pace, share)
    time = law.drawn(u[1])
    ratio = np.where(time > left, 1.0, ratio) / law.density(time)
    return [Given(choice, time), *u[1:]], np.where(exits.total > 0, ratio, 1.0)


class Waits(NamedTuple):
    """A mixture of three exponential times: a forced one, the true one, and the tilted one."""

    shares: Sequence[Any]
    paces: Sequence[Any]
    left: Any

    @classmethod
    def of(cls, limit: float, left: Any, rate: Any, pace: Any, share: Any) -> Self:
        """The forced one has this `share`, and spreads over the time that is left."""
        forced = 2 / np.maximum(left, _SHORTEST * limit)
        shares = share, DEFENSIVE_SHARE, 1 - share - DEFENSIVE_SHARE
        return cls(shares, (forced, rate, pace), left)

    def drawn(self, u: Any) -> Any:
        shares, paces = self.shares, self.paces
        choice = Choice([u < shares[0], u < shares[0] + shares[1]])
        low = choice.among([0.0, shares[0]], shares[0] + shares[1])
        inner = np.clip((u - low) / choice.among(shares[:2], shares[2]), 2.0**-53, _BELOW_ONE)
        return quotient(-np.log(inner), choice.among(paces[:2], paces[2]))

    def density(self, time: Any) -> Any:
        """Over the true one. A jump that comes too late counts only by the chance of that."""
        late, waited, rate = time > self.left, np.minimum(time, self.left), self.paces[1]
        return total(
            [
                part
                * np.where(late, 1.0, quotient(x, rate))
                * np.exp(np.minimum((rate - x) * waited, 600.0))
                for part, x in zip(self.shares, self.paces, strict=True)
            ]
        )
