"""A few trial steps in NumPy, to settle the state's types and to catch a wrong model early."""

import inspect
import random
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from gpu_raresim._compiler import user_line
from gpu_raresim._dynamics.biasing import Biasing
from gpu_raresim._dynamics.clock import Columns
from gpu_raresim._dynamics.functions import functions_of
from gpu_raresim._dynamics.process import Process
from gpu_raresim._dynamics.request import WiderFieldsError
from gpu_raresim._errors import ModelError, RaresimError
from gpu_raresim._model import Layout, Problem
from gpu_raresim._model.state import FLOAT, SMALL

_MOST_CHAINS, _MOST_NUMBERS, _STEPS = 16, 2000, 3


def build_process(
    problem: Problem, biasing: Biasing | None = None, timer: str | None = None
) -> Process:
    """The problem's process, with each field as wide as the step makes it."""
    form = problem._form()
    layout = Layout.of(form.chain.start)
    wholes = ((i, span) for i, span in enumerate(layout.spans) if layout.dtype(i) != FLOAT)
    small = (i for i, span in wholes if all(abs(int(x)) <= SMALL for x in layout.start[span]))
    layout = replace(layout, small=frozenset(small))
    while True:
        try:
            with np.errstate(all="ignore"):
                process = Process(form, layout, biasing, timer)
                _try_steps(process)
                if (settled := _settled(process)) is layout:
                    _check_draws(process, biasing, timer)
                    return process
                layout = settled
        except WiderFieldsError as wider:
            layout = wider.layout
        except RaresimError:
            raise
        except Exception as error:
            raise ModelError(
                f"The model raised {type(error).__name__}: {error}\n  {user_line(error)}"
            ) from error


def _settled(process: Process) -> Layout:
    """Only the graph of a step can show that a field stays small."""
    layout, called = process.layout, functions_of(process.layout)
    for function in called:
        if function.differs and function.black_box and not layout.as_they_stand:
            return replace(layout, as_they_stand=function.black_box.reason, small=frozenset())
    unknown = not process.takes_steps or any(function.black_box for function in called)
    return replace(layout, small=frozenset()) if unknown and layout.small else layout


def _evaluate(process: Process, chain: Columns, u: Any) -> dict[str, Any]:
    """Call each of the user's functions once."""
    moved = process.step(chain, u)
    going = ~(moved.hit | moved.lost)
    values = {**moved.chain, "going": going, "ratio": moved.ratio}
    values["score"] = process.score(moved.chain, going)
    state = process.state(moved.chain)
    for i, key in enumerate(process.sort_keys(moved.chain)):
        values[f"key{i}"] = state.number("sort_key", key, going)
    if process.form.payoff:
        # Before the last step the payoff may be undefined.
        with suppress(IndexError, ModelError):
            values |= {f"payoff{j}": x for j, x in enumerate(process.payoffs(moved.chain, False))}
    return {name: value for name, value in values.items() if value is not None}


def _try_steps(process: Process) -> None:
    chains = int(np.clip(_MOST_NUMBERS // len(process.fields), 1, _MOST_CHAINS))
    chain, rng = process.starts(chains), np.random.default_rng(0)
    for _ in range(min(_STEPS, process.step_limit) if process.takes_steps else 0):
        count = len(chain["x0"])
        values = _evaluate(process, chain, rng.uniform(0.001, 0.999, (process.uniforms, count)))
        going = np.broadcast_to(values["going"], count)
        if not going.any():
            return
        chain = {name: np.broadcast_to(values[name], count)[going] for name in process.columns}
        process.layout.memo["samples"] = [chain[name] for name in process.fields]


def _check_draws(process: Process, biasing: Biasing | None, timer: str | None) -> None:
    """A trace would freeze a draw of the model's own, so this calls its functions as they stand."""
    if not process.takes_steps or all(each.is_read for each in functions_of(process.layout)):
        return

    def plain() -> Process:
        """A new one, which remembers no answer."""
        return Process(process.form, replace(process.layout, as_they_stand="-"), biasing, timer)

    samples = process.layout.memo.get("samples", [])
    chain = process.starts(2)
    for name, column in zip(process.fields, samples, strict=False):
        chain[name][1] = column[-1]
    u = np.random.default_rng(0).uniform(0.001, 0.999, (process.uniforms, 2))
    generators = list(_generators(process.form, set(), depth=5))
    before = _states(generators)
    with suppress(WiderFieldsError):
        first, again = (_evaluate(plain(), chain, u) for _ in range(2))
        # Another thread may draw now and then; a model that draws does so on every call.
        drew = _states(generators) != before and all(
            _draws(plain(), chain, u, generators) for _ in range(20)
        )
        if drew or not all(np.allclose(a, again[k], 1e-9, 1e-12, True) for k, a in first.items()):
            raise ModelError(
                "The model draws random numbers of its own (np.random, a Generator or random), or "
                "keeps state between calls. Take every draw from u: rs.dist.normal(u[0]), and so "
                "on, and raise uniforms= as needed. For another simulator, make its seed from u: "
                "np.random.default_rng(int(u[0] * 2**52))."
            )


def _draws(process: Process, chain: Columns, u: Any, generators: list[Any]) -> bool:
    before = _states(generators)
    _evaluate(process, chain, u.copy())
    return _states(generators) != before


def _generators(thing: Any, seen: set[int], depth: int) -> Iterator[Any]:
    """The random generators that a model can reach through its closures, globals and attributes."""
    if isinstance(thing, np.random.Generator | np.random.RandomState | random.Random):
        yield thing
    elif depth and id(thing) not in seen and not isinstance(thing, type | type(np)):
        seen.add(id(thing))
        children = [getattr(thing, "__self__", None), *getattr(thing, "__dict__", {}).values()]
        if inspect.isfunction(thing):
            children += [thing.__globals__.get(name) for name in thing.__code__.co_names]
            children += thing.__defaults__ or ()
            with suppress(ValueError):  # a cell that is not yet bound
                children += [cell.cell_contents for cell in thing.__closure__ or ()]
        for child in children:
            yield from _generators(child, seen, depth - 1)


def _states(generators: list[Any]) -> list[Any]:
    def state(generator: Any) -> Any:
        if isinstance(generator, np.random.Generator):
            return repr(generator.bit_generator.state)
        if hasattr(generator, "get_state"):
            return repr(generator.get_state(legacy=False)["state"]["pos"])
        return generator.getstate()

    return [state(generator) for generator in (np.random, random, *generators)]
