"""What the user's functions give, checked and made into a flat tuple of values.

A reading sees the result for one chain, traced or plain. A `Numbers` does what differs between
the two.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpu_raresim._compiler import Array, Tracer, faces, margins
from gpu_raresim._errors import ModelError
from gpu_raresim._model import Jump, Layout
from gpu_raresim._model.state import BOOL, fields_of


class Answer(NamedTuple):
    values: tuple[Any, ...]  # numbers and arrays
    form: Any = None  # what they are; it does not depend on the state


class Numbers(Protocol):
    layout: Layout

    def value(self, name: str, given: Any) -> Any:
        """A number or an array with a `dtype` and a `shape`, from what the function `name` gave."""

    def real(self, value: Any) -> Any:
        """As floats."""

    def usable(self, value: Any) -> Any:
        """As bools, int64 or floats. Integers that may pass 64 bits become floats."""

    def stored(self, value: Any, field: int, matters: Callable[[], Any]) -> Any:
        """The same for a field. An integer that does not fit is an error where it `matters`."""

    def is_kept(self, given: Any, field: int) -> bool:
        """Whether it is known to be the field as the function got it."""

    def listed(self, given: Any) -> Iterable[tuple[Any, Any]]:
        """The entries that a list may have, each after the condition that it has it."""


@dataclass(frozen=True)
class Reading:
    """One value, or a tuple of single values."""

    name: str

    def __call__(self, numbers: Numbers, given: Any) -> Answer:
        if not isinstance(given, tuple | list):
            return Answer((numbers.usable(numbers.value(self.name, given)),), False)
        return Answer(tuple(map(numbers.usable, self._singles(numbers, given))), True)

    def _singles(self, numbers: Numbers, given: Any) -> Iterator[Any]:
        if isinstance(given, tuple | list):
            yield from (each for item in given for each in self._singles(numbers, item))
        elif (value := numbers.value(self.name, given)).shape:
            yield from value.reshape(-1)
        else:
            yield value

    def single(self, numbers: Numbers, given: Any) -> Any:
        if isinstance(given, tuple):
            raise not_numbers(self.name, given)
        value = numbers.value(self.name, given)
        if value.shape:
            raise not_single(self.name, value.shape)
        return value

    def field(self, numbers: Numbers, field: int, given: Any) -> Any:
        shape, name = numbers.layout.shapes[field], numbers.layout.name(field)
        value = numbers.value(self.name, given) if shape else self.single(numbers, given)
        if value.shape not in (shape, ()):
            raise ModelError(
                f"{self.name} must give {name} the shape {shape} that it has in start; it gave the "
                f"shape {value.shape}."
            )
        return value


class Condition(Reading):
    def __call__(self, numbers: Numbers, given: Any) -> Answer:
        value = self.single(numbers, given)
        if value.dtype.kind == "f":
            raise ModelError(f"{self.name} must give a condition, such as x >= 4; it gave floats.")
        return Answer((value if value.dtype == BOOL else value != 0,))


class Margins(Reading):
    """Not what a function gives, but where that flips. Only a graph has them."""

    def __call__(self, numbers: Numbers, given: Any) -> Answer:
        fields = fields_of(given)
        values = super().__call__(numbers, given if fields is None else [*fields.values()]).values
        wholes = (x.vector.value if isinstance(x, Array) else x for x in values)
        return Answer(tuple(self._of([x for x in wholes if isinstance(x, Tracer)], numbers.layout)))

    def _of(self, results: list[Tracer], layout: Layout) -> list[Any]:
        return margins.of(results, layout.starts())


class Faces(Margins):
    def _of(self, results: list[Tracer], layout: Layout) -> list[Any]:
        return [Array.of(x, (n,)) if (n := faces.size_of(x)) else x for x in faces.of(results)]


class NextState(Reading):
    """A value for each field. One number may stand for all entries of an array."""

    def __call__(self, numbers: Numbers, given: Any) -> Answer:
        fields = enumerate(numbers.layout.unpack(given, self.name))
        values = (numbers.stored(self.field(numbers, i, x), i, lambda: True) for i, x in fields)
        return Answer(tuple(values))


class Listed(NamedTuple):
    """The form of one `Jump`. Its values are its rate or rates, and then the changed fields."""

    kind: str | None
    changed: tuple[int, ...]


class Jumps(Reading):
    def __call__(self, numbers: Numbers, given: Any) -> Answer:
        entries = list(numbers.listed(given)) if isinstance(given, list | tuple) else None
        if entries is None or not all(isinstance(jump, Jump) for _, jump in entries):
            raise ModelError(f"jumps must give a list of rs.Jump; it gave {given!r}.")
        values, form = list[Any](), []
        for k, (present, jump) in enumerate(entries):
            rate = numbers.real(numbers.value(f"The rate of jumps(x)[{k}]", jump.rate))
            if len(rate.shape) > 1:
                raise not_single(f"The rate of jumps(x)[{k}]", rate.shape)
            rate = rate if present is True else np.where(present, rate, 0.0)
            fields = enumerate(numbers.layout.unpack(jump.to, f"jumps(x)[{k}].to"))
            changed = {i: x for i, x in fields if not numbers.is_kept(x, i)}
            values += [rate, *(self._to(numbers, k, rate, *pair) for pair in changed.items())]
            form.append(Listed(jump.kind, tuple(changed)))
        return Answer(tuple(values), tuple(form))

    def _to(self, numbers: Numbers, k: int, rate: Any, field: int, given: Any) -> Any:
        name, shape = f"jumps(x)[{k}]", numbers.layout.shapes[field]
        if not rate.shape:
            value = Reading(f"{name}.to").field(numbers, field, given)
            return numbers.stored(value, field, lambda: rate > 0)
        value, rows = numbers.value(f"{name}.to", given), (*rate.shape, *shape)
        if value.shape == rows:
            return numbers.stored(value, field, lambda: (rate > 0)[(..., *[None] * len(shape))])
        if value.shape not in (shape, ()):
            raise ModelError(
                f"{name} has {len(rate)} rates, so {numbers.layout.name(field)} in its `to` needs "
                f"a row for each: the shape {rows}, not {value.shape}."
            )
        return numbers.stored(value, field, lambda: (rate > 0).any())


def jumps_in(answer: Answer) -> Iterator[tuple[str | None, Any, dict[int, Any]]]:
    """For each `Jump`: its kind, its rate or rates, and the fields that it changes."""
    values = iter(answer.values)
    for kind, changed in answer.form:
        yield kind, next(values), {field: next(values) for field in changed}


def single_jumps(
    answer: Answer, shapes: Sequence[tuple[int, ...]]
) -> Iterator[tuple[str | None, Any, dict[int, Any]]]:
    """The same for a plain answer, with one entry for each of a vector of rates."""
    for kind, rate, changed in jumps_in(answer):
        if not np.ndim(rate):
            yield kind, rate, changed
            continue
        has_rows = {i: np.shape(x) == (len(rate), *shapes[i]) for i, x in changed.items()}
        for k, own in enumerate(rate):
            yield kind, own, {i: x[k] if has_rows[i] else x for i, x in changed.items()}


def not_numbers(name: str, given: Any) -> ModelError:
    got = "None (is a return missing?)" if given is None else type(given).__name__
    return ModelError(f"{name} must give numbers or bools, one per chain; it gave {got}.")


def not_single(name: str, shape: tuple[int, ...]) -> ModelError:
    return ModelError(
        f"{name} must give one value per chain, but gave an array of shape {shape}. "
        "Take one entry, as in u[0], or reduce it, as by .sum(), .max() or .any()."
    )
