"""Counting the calls that one job makes to black boxes, and keeping them within its budget."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from gpu_raresim._clock import OutOfTime


class OutOfCalls(OutOfTime):
    """Pilots take it as they take the end of their time."""


@dataclass
class Account:
    """`limit` is that of the present phase."""

    budget: float = math.inf
    limit: float = math.inf
    spent: int = 0

    @property
    def left(self) -> float:
        return self.limit - self.spent

    def spend(self, calls: int) -> None:
        """Before they are made."""
        if calls > self.left:
            raise OutOfCalls
        self.spent += calls

    @contextmanager
    def up_to(self, share: float) -> Iterator[None]:
        """A block that may bring the calls to this share of the budget."""
        outer, self.limit = self.limit, min(self.limit, share * self.budget)
        try:
            yield
        finally:
            self.limit = outer


_account: ContextVar[Account] = ContextVar("account")


def account() -> Account:
    return _account.get(None) or Account()


@contextmanager
def budgeted(calls: float) -> Iterator[Account]:
    token = _account.set(own := Account(calls, calls))
    try:
        yield own
    finally:
        _account.reset(token)
