"""One step of a problem, on arrays or on tracers alike."""

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpu_raresim._dynamics import analysis, outputs, stays
from gpu_raresim._dynamics.biasing import Biasing
from gpu_raresim._dynamics.calls import State, where
from gpu_raresim._dynamics.clock import Clock, Columns
from gpu_raresim._dynamics.jumps import Exits
from gpu_raresim._dynamics.learned import Learned
from gpu_raresim._dynamics.motion import NEVER, Jumping, Moved, motion_of
from gpu_raresim._dynamics.network import Network
from gpu_raresim._dynamics.network_exits import network_in
from gpu_raresim._dynamics.payment import Payment
from gpu_raresim._errors import InputError, ModelError
from gpu_raresim._model import Form, JumpChain, Layout
from gpu_raresim._model.state import Value

Draw = Callable[[Sequence[Value]], tuple[Sequence[Value], Value | None]]
"""Maps uniforms to those that the model gets, and their likelihood ratio or None.

On a process that `has_jumps`, the first may be a `Given` jump.
"""


class Transition(NamedTuple):
    """The outcome of one step."""

    chain: dict[str, Value]  # the process's own columns
    ratio: Value  # the step's likelihood ratio; None without importance sampling
    hit: Value  # arrived, and so pays
    lost: Value  # ended without arriving
    lasted: Value = None  # where a payoff accrues: for how long the state before the step earned it


class Process:
    """A problem's inner form as a motion, a clock and a payment, with its change of measure.

    Its columns are the state's fields, and then the clock's. That keeps the time under a time
    limit or a `timer`: "drawn" adds up holding times and "mean" their means.

    A drawn start is one more step at the beginning, which moves no clock. Until then a chain
    holds a typical state, and the last of its fields is true.
    """

    scores: tuple[str, ...] = ()
    """Columns whose weighted sums on arrival are further outputs."""

    def __init__(
        self, form: Form, layout: Layout, biasing: Biasing | None, timer: str | None
    ) -> None:
        self.form, self.layout = form, layout
        self.horizon, self.time_limit = form.horizon, form.time_limit
        self.fields = [f"x{i}" for i in range(len(layout.names))]
        timer = "drawn" if self.time_limit else timer
        undrawn = self.fields[-1] if layout.drawn else None
        worth = biasing._worth if biasing else None
        self._motion = motion = motion_of(form, biasing, timer)
        self._clock = Clock(form, bool(timer) or motion.idles, motion.idles, undrawn)
        self._payment = Payment(form, motion, self._clock, bool(biasing), worth)
        self.uniforms = max(motion.uniforms, form.chain.start.uniforms if layout.drawn else 0)
        self.weighted, self.runs_in_time = motion.weighted, motion.runs_in_time
        self.has_jumps = isinstance(motion, Jumping) and not (motion.idles or layout.drawn)
        """Whether `exits` lists all that a step can do."""
        self.pays_for_stays, self.step_limit = self._payment.pays_for_stays, self._clock.step_limit
        self.columns = dict(zip(self.fields, layout.dtypes, strict=True)) | self._clock.columns
        self.start = dict(zip(self.fields, layout.start, strict=True))
        self.start |= {name: dtype.type(0).item() for name, dtype in self._clock.columns.items()}

    @property
    def pays_once(self) -> bool:
        return self._payment.pays_once

    def guided_by(self, fit: object) -> "Process":
        """The process that pays an accruing payoff once, when this importance advises it."""
        if not (self.form.accrues and isinstance(fit, Learned)):
            return self
        guided = copy.copy(self)
        guided._payment = replace(self._payment, worth=fit)
        return guided

    def starts(self, count: int = 1) -> dict[str, Value]:
        """Arrays of chains in the initial state."""
        return {name: np.full(count, self.start[name], t) for name, t in self.columns.items()}

    def state(self, chain: Columns) -> State:
        return State(self.layout, [chain[name] for name in self.fields])

    def left(self, chain: Columns) -> Value:
        return self._clock.left(chain)

    def now(self, chain: Columns) -> Value:
        return self._clock.now(chain)

    def in_region(self, chain: Columns) -> Value:
        return self._payment.in_region(self.state(chain))

    def in_target(self, chain: Columns) -> Value:
        return self._payment.in_target(self.state(chain), chain)

    def payoffs(self, chain: Columns, matters: Value = True) -> list[Value]:
        """Each value that the payoff gives."""
        if self.form.payoff is None:
            return [1.0]
        state = self.state(chain)
        name = "rate" if self.form.accrues else "payoff"
        given = state.call(self.form.payoff, name=name)
        numbers = [state.number(name, value, matters) for value in outputs.flattened(given)]
        for number in numbers:
            message = f"{name} is infinite in the state {{state}}; keep it finite."
            state.fail_if(np.isinf(number) & matters, message)
        return numbers

    @cached_property
    def output_shape(self) -> tuple[int, ...]:
        """That of the payoff: () for one number."""
        if self.form.payoff is None:
            return ()
        state = self.state(self.starts(2))
        # A payoff may be undefined at the start. Then it is taken for one number.
        with suppress(IndexError, ModelError), np.errstate(all="ignore"):
            return outputs.shape_of(state.call(self.form.payoff))
        return ()

    @cached_property
    def cost(self) -> int:
        """About how many instructions the user's functions take in one step of one chain.

        It is counted from their graphs, or from the calls that a black box makes, and never timed.
        """
        return analysis.cost(self.form, self.layout)

    @cached_property
    def draws(self) -> bool:
        """False if the graph of a `Chain`'s step uses no uniform."""
        return analysis.draws(self.form, self.layout)

    @property
    def black_box(self) -> str | None:
        """If one of the user's functions has been found to have no graph, the line and why."""
        return analysis.black_box(self.layout)

    @property
    def outputs(self) -> int:
        return math.prod(self.output_shape)

    def paid(self, chain: Columns, matters: Value = True) -> Value:
        """What a chain pays if it arrives in this state, where that is one number."""
        (payoff,) = self.payoffs(chain, matters)
        return payoff

    def final_scores(self, chain: Columns, matters: Value) -> list[Value]:
        """What the `scores` come to if a path arrives in this state."""
        return [chain[name] for name in self.scores]

    def pace(self, chain: Columns) -> Value:
        """The true rate at which steps come; None if each takes one unit of time."""
        return self._motion.pace(self.state(chain))

    def occupancy(self, chain: Columns) -> Value:
        return self._payment.occupancy(self.state(chain), chain)

    def mean_payment(self, chain: Columns) -> Value:
        """The mean size of what a chain is paid before its next step."""
        occupancy = self.occupancy(chain)
        return np.where(occupancy > 0, occupancy * abs(self.paid(chain, occupancy > 0)), 0.0)

    def exits(self, chain: Columns) -> Exits:
        assert isinstance(self._motion, Jumping)
        return self._motion.exits(self.state(chain))

    @property
    def network(self) -> Network | None:
        """The tables of a chain with many jumps, if it has such."""
        chain = self.form.chain
        if not (self.has_jumps and isinstance(chain, JumpChain)):
            return None
        return network_in(chain, self.state(self.starts()))

    def score(self, chain: Columns, matters: Value = True) -> Value:
        """The problem's score, or None if it has none."""
        score, state = self.form.score, self.state(chain)
        return score and state.number("score", state.call(score, name="score"), matters)

    def sort_keys(self, chain: Columns) -> Sequence[Any]:
        """What the problem's `sort_key` gives, unchecked. Empty if it has none."""
        if self.form.sort_key is None:
            return ()
        given = self.state(chain).call(self.form.sort_key, name="sort_key")
        if isinstance(given, tuple) and not given:
            raise ModelError("sort_key gave 0 keys; give at least one.")
        return outputs.flattened(given)

    def log_importance(self, function: Any, chain: Columns, matters: Value = True) -> Value:
        return self.state(chain).log_importance(function, self.left(chain), matters)

    @property
    def known(self) -> float | None:
        """A probability that needs no step, since the chain ends before its first."""
        if self.form.target is None or self.layout.drawn:
            return None
        return 1.0 if self.in_target(self.starts()).all() else 0.0 if self.horizon == 0 else None

    @property
    def ends_at_once(self) -> bool:
        """Whether nothing can accrue, since the path is over at its start."""
        form = self.form
        if not form.accrues or self.horizon == 0:
            return form.accrues
        if self.layout.drawn or not (form.stop and form.stops_at_start):
            return False
        return bool(np.all(self.state(self.starts()).test("until", form.stop)))

    @property
    def takes_steps(self) -> bool:
        return self.known is None and self.step_limit > 0 and not self.ends_at_once

    def move(self, chain: Columns, u: Sequence[Value]) -> Transition:
        """A step that looks for no end of the path, and needs no clock. `lost` means stuck."""
        if self._motion.idles and "clock" not in chain and self.horizon is not None:
            raise InputError(
                "With max_rate, chains take different numbers of steps to make as many jumps. "
                "Ask about a time, not about a number of steps."
            )
        return self._move(chain, u)[0]

    def _move(self, chain: Columns, u: Sequence[Value]) -> tuple[Transition, Moved]:
        before, motion = self.state(chain), self._motion
        moved = motion.move(before, chain.get("time"), self.left(chain), u[: motion.uniforms])
        after = before.followed_by(moved.values, motion.source)
        ratio = motion.ratio(before, after, moved)
        if self.layout.drawn:
            undrawn = before.fields[-1]
            after = self._drawn(before, after, u)
            ratio = None if ratio is None else np.where(undrawn, 1.0, ratio)
            duration = np.where(undrawn, 0.0, moved.duration)
            moved = Moved([], duration, ratio, moved.stuck & ~undrawn, moved.idle | undrawn)
        columns = dict(zip(self.fields, after.fields, strict=True)) | self._clock.after(
            chain, moved
        )
        return Transition(columns, ratio, NEVER, moved.stuck, moved.duration), moved

    def _drawn(self, before: State, after: State, u: Sequence[Value]) -> State:
        """`after`, but for the chains whose start is yet to be drawn."""
        start, undrawn = self.form.chain.start, before.fields[-1]
        first = before.followed_by(before.drawn(start.draw, u[: start.uniforms]), "rs.Drawn")
        pairs = enumerate(zip(first.values, after.values, strict=True))
        columns = after.with_values({i: where(undrawn, *pair) for i, pair in pairs}).fields
        return State(self.layout, [*columns[:-1], np.zeros_like(undrawn)])

    def step(self, chain: Columns, u: Sequence[Value], draw: Draw | None = None) -> Transition:
        """One step, with every way for the path to end."""
        if not self.pays_once:
            return self._steered(chain, u, draw)
        occupancy = self.occupancy(chain)
        if self._payment.worth is None:
            chance = stays.ending_chance(occupancy)
        else:
            log_worth = self.log_importance(self._payment.worth, chain)
            chance = stays.ending_chance(
                self.mean_payment(chain) * np.exp(-np.clip(log_worth, -700, 700))
            )
        ends, rest = stays.divided(u[0], chance)
        moved = self._steered(chain, [rest, *u[1:]], draw)
        ratio = (1.0 if moved.ratio is None else moved.ratio) / (1 - chance)
        ratio = np.where(ends, occupancy / np.where(ends, chance, 1.0), ratio)
        columns = self._payment.held(ends, chain, moved.chain)
        return Transition(columns, ratio, ends | moved.hit, moved.lost & ~ends)

    def _steered(self, chain: Columns, u: Sequence[Value], draw: Draw | None) -> Transition:
        u, ratio = draw(u) if draw else (u, None)
        moved = self._step(chain, u)
        if ratio is None:
            return moved
        return moved._replace(ratio=ratio if moved.ratio is None else ratio * moved.ratio)

    def _step(self, chain: Columns, u: Sequence[Value]) -> Transition:
        form, payment, before = self.form, self._payment, self.state(chain)
        (moved, ratio, _, stuck, duration), motion = self._move(chain, u)
        over = self._clock.at_horizon(moved)
        if not (form.target or self.pays_for_stays):
            return Transition(moved, ratio, over, NEVER)
        void = stuck | self._clock.too_late(moved)
        if ratio is not None:
            void = void | (ratio == 0)
        hit, lasted = self.in_target(moved) & ~void, None
        if form.accrues:
            lasted = payment.lasted(before, chain, np.where(stuck, math.inf, duration))
        elif self.pays_for_stays:
            covers = payment.covers(before, chain, moved, stuck)
            if self.pays_once:  # `step` has paid for this stay
                hit, void = hit & ~covers, void | covers
            else:
                hit, moved = hit | covers, payment.held(covers, chain, moved)
        lost = void | over
        if form.stop:
            stopped = self.state(moved).test("until" if form.accrues else "stop", form.stop)
            lost = lost | (stopped if form.stops_at_start else stopped & ~motion.idle)
        return Transition(moved, ratio, hit, lost & ~hit, lasted)
