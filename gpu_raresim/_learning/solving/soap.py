"""SOAP (Vyas and others, 2024): Adam in the eigenvectors of each layer's gradients.

The inputs of a layer are strongly correlated, which slows plain Adam (Kingma and Ba, 2015) down.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

Singles = NDArray[np.float32]
_REFRESH, _FIRST_REFRESHES = 25, 4
_WIDEST = 96
"""A longer side of a layer is not turned, since its eigenvectors would cost more than the fit."""
_MEAN, _SQUARE, _MOMENTS = 0.1, 0.02, 0.04
"""The weights of the newest value in the running means."""


class Soap:
    """`layers` and `gradients` are matrices of these shapes, which a caller changes in place."""

    def __init__(self, shapes: Sequence[tuple[int, int]]) -> None:
        ends = [0, *accumulate(rows * columns for rows, columns in shapes)]
        self._flat = np.zeros((6, ends[-1]), np.float32)
        self.layers, self.gradients, self._means, self._squares, self._turned, self._moves = (
            [flat[a:b].reshape(shape) for (a, b), shape in zip(pairwise(ends), shapes, strict=True)]
            for flat in self._flat
        )
        self._sides = [(_Side(rows), _Side(columns)) for rows, columns in shapes]
        self._count = 0

    def step(self, rate: float) -> None:
        self._count += 1
        is_due = self._count % _REFRESH == 1 or self._count < _FIRST_REFRESHES
        _, gradient, mean, square, turned, move = self._flat
        mean += _MEAN * (gradient - mean)
        for k, (left, right) in enumerate(self._sides):
            own = self.gradients[k]
            if self._count % 2 or is_due:
                left.see(own)
                right.see(own.T)
            if is_due:
                left.refresh(self._squares[k])
                right.refresh(self._squares[k].T)
            self._turned[k][:] = right.into(left.into(own).T).T
            self._moves[k][:] = right.into(left.into(self._means[k]).T).T
        square += max(_SQUARE, 1 / self._count) * (turned * turned - square)
        move *= rate / (np.sqrt(square) + 1e-6)
        for (left, right), layer, own in zip(self._sides, self.layers, self._moves, strict=True):
            layer -= right.back(left.back(own).T).T


class _Side:
    """The basis for the rows of a matrix."""

    def __init__(self, size: int) -> None:
        self._turns = 1 < size <= _WIDEST
        self._basis = np.eye(size * self._turns, dtype=np.float32)
        self._moments = np.zeros_like(self._basis)

    def see(self, gradient: Singles) -> None:
        if self._turns:
            self._moments += _MOMENTS * (gradient @ gradient.T - self._moments)

    def refresh(self, squares: Singles) -> None:
        """A new basis, into which the mean squares are carried."""
        if self._turns:
            basis = np.linalg.eigh(self._moments)[1]
            squares[:], self._basis = np.square(basis.T @ self._basis) @ squares, basis

    def into(self, matrix: Singles) -> Singles:
        return self._basis.T @ matrix if self._turns else matrix

    def back(self, matrix: Singles) -> Singles:
        return self._basis @ matrix if self._turns else matrix
