"""Markov chains, given by a step or by transition rates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from gpu_raresim import _checks
from gpu_raresim._model.state import Layout

MAX_UNIFORMS = 256


@dataclass(frozen=True)
class Chain:
    """A Markov chain x' = step(x, u), where u[0], u[1], ... are uniforms in (0, 1).

    Args:
        start: The initial state: a float, an int, a bool, or a tuple or NamedTuple of them.
        step: Elementwise NumPy code. It gets one array per field and returns the next state.
        uniforms: How many uniforms one step takes.
        likelihood_ratio: For importance sampling, where `step` draws from a proposal:
            `likelihood_ratio(x, y)` is the true density of the move from x to y over the
            proposal's. The product along each path is kept for you.
    """

    start: Any
    step: Callable[[Any, Any], Any]
    uniforms: int = 1
    likelihood_ratio: Callable[[Any, Any], Any] | None = None

    def __post_init__(self) -> None:
        Layout.of(self.start)
        _checks.function("step", self.step, "lambda x, u: x + u[0]")
        _checks.function("likelihood_ratio", self.likelihood_ratio, "lambda x, y: 1", optional=True)
        count = _checks.whole("uniforms", self.uniforms, 1, MAX_UNIFORMS)
        object.__setattr__(self, "uniforms", count)


@dataclass(frozen=True)
class Jump:
    """One transition of a `JumpChain`: it leads to the state `to` at the given rate.

    `kind` is "failure" for a move towards the target, "repair" for one away from it, or None.
    Only the failure-biasing schemes read it.
    """

    rate: Any
    to: Any
    kind: str | None = None

    def __post_init__(self) -> None:
        _checks.one_of("kind", self.kind, ("failure", "repair", None))


@dataclass(frozen=True)
class JumpChain:
    """A continuous-time chain. One step is one jump, and a state with total rate 0 ends the chain.

    Args:
        start: The initial state, as for `Chain`.
        jumps: Maps a state to a list of `Jump`. The list has the same length in every state:
            a jump that is not possible has rate 0.
    """

    start: Any
    jumps: Callable[[Any], Sequence[Jump]]

    def __post_init__(self) -> None:
        Layout.of(self.start)
        _checks.function("jumps", self.jumps, "lambda x: [rs.Jump(1.0, x + 1)]")
