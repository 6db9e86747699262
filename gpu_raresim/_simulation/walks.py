"""Plain chains from given states, each for its own number of steps."""

from typing import Any

import numpy as np

from gpu_raresim._dynamics import Columns, Process
from gpu_raresim._engine import Counts, Ensemble, Floats, Move, Program, Step, copies
from gpu_raresim._model import Form
from gpu_raresim._model.form import OfState
from gpu_raresim._model.returns import LARGE
from gpu_raresim._model.state import BOOL, INT
from gpu_raresim._points import MonteCarlo
from gpu_raresim._simulation.setup import Setup

Chains = dict[str, Any]
_OWN = {"number": INT, "goal": INT, "steps": INT, "hit": BOOL, "lost": BOOL}
_NUMBERS_AT_ONCE = 2**25
"""Between two looks at the clock, a replication moves at most about so many."""


class Walks:
    """Follows up to `count` chains of a process's model, but only as far as `target`.

    Their columns are the fields and the "steps" taken. A chain has "hit" the target, or is "lost"
    in a state that it cannot leave.
    """

    def __init__(self, process: Process, target: OfState | None, count: int) -> None:
        self._process = Process(Form(process.form.chain, target), process.layout, None, None)
        setup = Setup(self._process, MonteCarlo(), count)
        self._columns = setup.columns | _OWN
        self._span = max(_NUMBERS_AT_ONCE // (count * len(self._columns)), 16)
        self.shape = setup.shape(self._columns, count)
        self.programs: tuple[Program, ...] = (setup.program(self._rule, self._columns),)

    def start(self, states: Columns) -> Chains:
        """Chains in these states that have taken no step."""
        own = {name: np.zeros(len(states["x0"]), dtype) for name, dtype in _OWN.items()}
        return own | {name: states[name] for name in self._process.fields}

    def follow(
        self, ensemble: Ensemble, chains: Columns, counts: Counts, goal: Any, stage: int = 0
    ) -> Chains:
        """The chains, in the same order, once each has taken `goal` steps in all or has ended."""
        count, done, going = len(chains["x0"]), 0, is_going(chains)
        given = {**chains, "number": np.arange(count), "goal": np.broadcast_to(goal, count)}
        if not going.any():
            return given
        # A model need not have a step from a state in which its chain has ended.
        owners = np.repeat(np.arange(len(counts)), counts)[going]
        ensemble.load(self._columns, taken(given, going), np.bincount(owners, None, len(counts)))
        while ensemble.live.any():
            ensemble.advance(self.programs[0], stage, {}, done, done := done + self._span)
        found, ended = ensemble.read(parked=True)[0], taken(given, ~going)
        if not going.all():
            found = {name: np.concatenate([found[name], x]) for name, x in ended.items()}
        return taken(found, np.argsort(found["number"]))

    def _rule(self, s: Step) -> Move:
        moved, steps = self._process.step(s.chain, s.u), s.chain["steps"] + 1
        ends = {name: s.chain[name] | getattr(moved, name) for name in ("hit", "lost")}
        parks = ends["hit"] | ends["lost"] | (steps >= s.chain["goal"])
        return Move({**s.chain, **moved.chain, **ends, "steps": steps}, copies.fate(parks, False))


def taken(chains: Columns, which: Any) -> Chains:
    return {name: column[which] for name, column in chains.items()}


def is_going(chains: Columns) -> np.ndarray:
    return ~(chains["hit"] | chains["lost"])


def rows(process: Process, chains: Columns) -> Floats:
    """The states as floats, a row for each, without the mark of a start that is yet to be drawn."""
    fields = process.fields[: len(process.fields) - process.layout.drawn]
    return np.array([chains[name] for name in fields], float).clip(-LARGE, LARGE).T
