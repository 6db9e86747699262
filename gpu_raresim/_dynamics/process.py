"""One step of a problem, on arrays or on tracers alike."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_raresim._dynamics import jumps
from gpu_raresim._dynamics.biasing import Biasing
from gpu_raresim._dynamics.calls import State, Uniforms
from gpu_raresim._errors import InputError, ModelError
from gpu_raresim._model import Chain, Hitting, JumpChain, Layout, Problem
from gpu_raresim._model.state import FLOAT, INT, WIDEST
from gpu_raresim._tracing import Tracer, cast, dtype_of

Columns = Mapping[str, Any]
NEVER = np.False_


class Transition(NamedTuple):
    """The outcome of one step."""

    chain: dict[str, Any]  # the process's own columns
    ratio: Any  # the step's likelihood ratio; None without importance sampling
    hit: Any
    lost: Any  # ended without a hit


class WiderFieldsError(ModelError):
    """A step gave fields of a wider type than the layout has."""

    def __init__(self, dtypes: tuple[np.dtype, ...]) -> None:
        super().__init__(
            "step gave a wider type than it did at first, such as floats in an integer field. "
            "Give that field the wider type in start: 0.0, not 0."
        )
        self.dtypes = dtypes


class Process:
    """A problem, with its change of measure and the clocks that it needs.

    Its columns are the state's fields, then "clock" (steps taken) under a horizon, and "time"
    under a time limit or a `timer`: "drawn" adds up holding times and "mean" their means.
    """

    def __init__(
        self, problem: Problem, layout: Layout, biasing: Biasing | None, timer: str | None
    ) -> None:
        chain = problem.chain
        if biasing is not None and not isinstance(chain, JumpChain):
            raise InputError(
                "biasing needs a JumpChain. In a Chain, draw from your proposal in step and pass "
                "likelihood_ratio= to rs.Chain."
            )
        self.problem, self.layout = problem, layout
        self.horizon: int | None = getattr(problem, "horizon", None)
        self.time_limit: float | None = getattr(problem, "time_limit", None)
        self._timer = "drawn" if self.time_limit else timer
        self._propose = biasing._proposal(problem) if biasing else None
        self._holding = biasing._holding if biasing and self.time_limit else "true"
        if isinstance(chain, Chain):
            self.uniforms, self.weighted = chain.uniforms, chain.likelihood_ratio is not None
        else:
            self.uniforms, self.weighted = 1 + (self._timer == "drawn"), biasing is not None
        self.fields = [f"x{i}" for i in range(len(layout.names))]
        self.columns = dict(zip(self.fields, layout.dtypes, strict=True))
        self.start = dict(zip(self.fields, layout.start, strict=True))
        if self.horizon is not None:
            self.columns["clock"], self.start["clock"] = INT, 0
        if self._timer:
            self.columns["time"], self.start["time"] = FLOAT, 0.0

    def starts(self, count: int = 1) -> dict[str, Any]:
        """Arrays of chains in the initial state."""
        return {name: np.full(count, self.start[name], t) for name, t in self.columns.items()}

    def state(self, chain: Columns) -> State:
        return State(self.layout, [chain[name] for name in self.fields])

    def left(self, chain: Columns) -> Any:
        """The time left under a time limit, else the steps left under a horizon, else 0."""
        if self.time_limit:
            return self.time_limit - chain["time"]
        return 0.0 if self.horizon is None else cast(self.horizon - chain["clock"], FLOAT)

    def in_target(self, chain: Columns) -> Any:
        return self.state(chain).test("target", self.hitting.target)

    def score(self, chain: Columns, matters: Any = True) -> Any:
        """The problem's score, or None if it has none."""
        score, state = getattr(self.problem, "score", None), self.state(chain)
        return score and state.number("score", score(state.packed()), matters)

    def sort_keys(self, chain: Columns) -> Sequence[Any]:
        """What the problem's `sort_key` gives, unchecked. Empty if it has none."""
        if self.problem.sort_key is None:
            return ()
        given = self.problem.sort_key(self.state(chain).packed())
        if isinstance(given, tuple | list) and not given:
            raise ModelError("sort_key gave 0 keys; give at least one.")
        return given if isinstance(given, tuple | list) else (given,)

    def log_importance(self, function: Any, chain: Columns, matters: Any = True) -> Any:
        return self.state(chain).log_importance(function, self.left(chain), matters)

    @property
    def hitting(self) -> Hitting:
        assert isinstance(self.problem, Hitting)
        return self.problem

    @property
    def step_limit(self) -> int:
        return self.hitting.max_steps if self.horizon is None else self.horizon

    def step(self, chain: Columns, u: Sequence[Any]) -> Transition:
        before, model = self.state(chain), self.problem.chain
        if isinstance(model, Chain):
            given = self.layout.unpack(model.step(before.packed(), Uniforms(u)), "step")
            after = self._typed(before, [before.checked("step", f) for f in given], "step")
            ratio, duration, void = None, 1.0, NEVER
            if model.likelihood_ratio:
                ratio = model.likelihood_ratio(before.packed(), after.packed())
                ratio = before.rate("likelihood_ratio", ratio)
        else:
            fields, ratio, duration, void = self._jump(model, before, chain, u)
            after = self._typed(before, fields, "jumps")
        moved = dict(zip(self.fields, after.fields, strict=True))
        if self.horizon is not None:
            moved["clock"] = chain["clock"] + 1
        if self._timer:
            moved["time"] = chain["time"] + duration
        if not isinstance(self.problem, Hitting):
            return Transition(moved, ratio, NEVER, NEVER)
        if self.time_limit:
            void = void | (moved["time"] > self.time_limit)
        if ratio is not None:
            void = void | (ratio == 0)
        hit, lost = self.in_target(moved) & ~void, void
        if self.problem.stop:
            lost = lost | after.test("stop", self.problem.stop)
        if self.horizon is not None:
            lost = lost | (moved["clock"] >= self.horizon)
        return Transition(moved, ratio, hit, lost & ~hit)

    def _typed(self, before: State, fields: list[Any], source: str) -> State:
        """Check new fields, and give them their columns' types. None is ever truncated."""
        dtypes = tuple(
            np.result_type(dtype, WIDEST[dtype_of(field).kind])
            for dtype, field in zip(self.layout.dtypes, fields, strict=True)
        )
        if dtypes != self.layout.dtypes:
            raise WiderFieldsError(dtypes)
        for name, field in zip(self.layout.names, fields, strict=True):
            if dtype_of(field).kind == "f":
                before.fail_if(
                    np.isnan(field),
                    f"{source} gave NaN in {name}, from the state {{state}}. Look for 0/0, "
                    "inf - inf, or the log or root of a negative number.",
                )
        typed = [cast(field, dtype) for field, dtype in zip(fields, dtypes, strict=True)]
        # A field that the step sets to a constant must still hold one value per chain.
        return State(
            self.layout,
            [
                new if isinstance(new, Tracer) or np.ndim(new) else np.full_like(old, new)
                for new, old in zip(typed, before.fields, strict=True)
            ],
        )

    def _jump(
        self, model: JumpChain, before: State, chain: Columns, u: Sequence[Any]
    ) -> tuple[list[Any], Any, Any, Any]:
        """The next fields, the likelihood ratio, the holding time, and where no jump is left."""
        exits = jumps.Exits.of(model, before)
        weights, weight_total, ratio = exits.rates, exits.total, None
        duration, factor = 0.0, 1.0
        if self._timer and self._holding != "own":
            duration, factor = self._holding_time(exits, chain, u)
        if self._propose:
            left = self.left(chain) - (duration if self.time_limit else 1.0)
            weights = self._propose(exits, left)
            weight_total = jumps.total(weights)
        picks = jumps.pick(weights, weight_total, u[0])
        if self._propose:
            ratio = jumps.picked(picks, exits.rates) / jumps.picked(picks, weights)
            if self._holding == "own":
                duration = jumps.quotient(-np.log(u[1]), weight_total)
                within = np.minimum(duration, self.left(chain))
                ratio = ratio * np.exp((weight_total - exits.total) * within)
            else:
                stuck = exits.total == 0
                ratio = ratio * np.where(stuck, 1.0, jumps.quotient(weight_total, exits.total))
                ratio = ratio * factor if self._holding == "forced" else ratio
        return exits.follow(picks), ratio, duration, weight_total == 0

    def _holding_time(
        self, exits: jumps.Exits, chain: Columns, u: Sequence[Any]
    ) -> tuple[Any, Any]:
        """The time to the next jump, and the likelihood ratio of forcing it."""
        if self._timer == "mean":
            return jumps.quotient(1.0, exits.total), 1.0
        if self._holding != "forced":
            return jumps.quotient(-np.log(u[1]), exits.total), 1.0
        in_time = -np.expm1(-exits.total * self.left(chain))
        chance = np.where(exits.total_of("failure") == exits.total, in_time, 1.0)
        return jumps.quotient(-np.log1p((u[1] - 1) * chance), exits.total), chance
