"""Cerou and Guyader (2005), section 6.4."""

from typing import Any

import numpy as np

from gpu_raresim._model import Chain
from gpu_raresim.catalog._checks import count
from gpu_raresim.catalog._problem import SolvedHitting

# A move takes three bits, so that 0 can mean "before the start".
_MOVE_BITS = 3
_MOVES_PER_WORD = 20
_MOST_COUNTED_STEPS = 24


def self_avoiding_walk(steps: int = 20) -> SolvedHitting:
    """A simple random walk on the square lattice takes `steps` steps without meeting itself.

    The state is the walk's length (-1 once it has met itself), which is the score, followed by
    its moves, twenty to an integer and the latest in the lowest bits.
    """
    steps = count("steps", steps, 400)
    words = -(-steps // _MOVES_PER_WORD)
    # Sites are numbered x + (steps + 1) y, so a displacement is one integer.
    moves = np.array([0, 1, steps + 1, -1, -steps - 1, 0, 0, 0])
    two_moves = np.add.outer(moves, moves).ravel()
    oldest = _MOVE_BITS * (_MOVES_PER_WORD - 1)

    def step(x: Any, u: Any) -> tuple[Any, ...]:
        length, *old = x
        entering = [(4 * u[0]).astype(np.int64) + 1, *(word >> oldest for word in old[:-1])]
        path = [
            (word & (2**oldest - 1)) << _MOVE_BITS | move
            for word, move in zip(old, entering, strict=True)
        ]
        # A loop has an even length, so look back two moves at a time.
        displacement: Any = 0
        met: Any = False
        for lag in range(0, steps - 1, 2):
            word, place = divmod(lag, _MOVES_PER_WORD)
            displacement = displacement + np.take(two_moves, path[word] >> _MOVE_BITS * place & 63)
            met = met | (displacement == 0)
        return (np.where(met, -1, length + 1), *path)

    return SolvedHitting(
        Chain((0,) * (1 + words), step),
        target=lambda x: x[0] >= steps,
        stop=lambda x: x[0] < 0,
        score=lambda x: x[0],
        _solver=lambda: _count_walks(steps) / 4**steps if steps <= _MOST_COUNTED_STEPS else None,
    )


def _count_walks(steps: int) -> int:
    """Count the pairs of half walks that leave the origin and share no other site."""
    if steps == 1:
        return 4
    width = steps + 2
    origin = width * (width // 2) + width // 2
    heads = _walks((steps + 1) // 2, origin, width)
    tails = _walks(steps // 2, origin, width)
    # By symmetry a head goes right first, and either up at its first turn (for 8) or straight
    # on (for 4).
    heads = heads[heads[:, 0] == origin + 1]
    off_axis = heads // width - origin // width
    first_turn = off_axis[np.arange(len(heads)), np.argmax(off_axis != 0, axis=1)]
    visits = np.zeros((width * width + width, -(-len(tails) // 64) * 64), dtype=bool)
    visits[tails, np.arange(len(tails))[:, None]] = True
    visitors = np.packbits(visits, axis=1).view(np.uint64)
    return sum(
        (8 if turn else 4)
        * (len(tails) - int(np.bitwise_count(np.bitwise_or.reduce(visitors[head])).sum()))
        for head, turn in zip(heads[first_turn >= 0], first_turn[first_turn >= 0], strict=True)
    )


def _walks(steps: int, origin: int, width: int) -> np.ndarray:
    """The sites after the origin of every self-avoiding walk, one walk to a row."""
    walks = np.array([[origin]])
    for _ in range(steps):
        sites = walks[:, -1:] + np.array([1, width, -1, -width])
        walk, move = np.nonzero((sites[:, :, None] != walks[:, None, :]).all(axis=2))
        walks = np.column_stack([walks[walk], sites[walk, move]])
    return walks[:, 1:]
