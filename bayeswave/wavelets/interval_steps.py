"""One level of an interval basis: an orthogonal matrix of filters, with dense ends."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayeswave.core.typing import Array

# A sparse matrix is the quickest to apply, but takes up to 400 bytes a row.
_MOST_SPARSE_ROWS = 60_000


class Block(NamedTuple):
    """Dense entries, from this row and column on."""

    row: int
    column: int
    values: Array

    @property
    def rows(self) -> slice:
        """The rows of the matrix that it fills."""
        return slice(self.row, self.row + self.values.shape[0])

    @property
    def columns(self) -> slice:
        """The columns of the matrix that it fills."""
        return slice(self.column, self.column + self.values.shape[1])


@dataclass(frozen=True, eq=False)
class Step:
    """A square matrix of this `size`.

    Each of the two filters in `taps` fills `count` rows, from its own of the `first_rows` on. It
    begins at column `start`, and moves along by two columns a row.
    """

    size: int
    taps: Array
    start: int
    count: int
    first_rows: tuple[int, int]
    blocks: tuple[Block, ...]

    def apply(self, x: Array) -> Array:
        """The matrix times x."""
        if self.size <= _MOST_SPARSE_ROWS:
            return self.matrix @ x
        out = np.zeros(x.shape)
        for rows, columns, tap in self._diagonals():
            out[rows] += tap * x[columns]
        for block in self.blocks:
            out[block.rows] = block.values @ x[block.columns]
        return out

    def undo(self, x: Array) -> Array:
        """The transposed matrix times x."""
        if self.size <= _MOST_SPARSE_ROWS:
            return self._transposed @ x
        out = np.zeros(x.shape)
        for rows, columns, tap in self._diagonals():
            out[columns] += tap * x[rows]
        for block in self.blocks:
            out[block.columns] += block.values.T @ x[block.rows]
        return out

    def squared(self) -> "Step":
        """With each entry squared."""
        blocks = tuple(block._replace(values=block.values**2) for block in self.blocks)
        return replace(self, taps=self.taps**2, blocks=blocks)

    def columns(self, chosen: Array) -> Any:
        """These columns, as a sparse matrix."""
        offset, parts = chosen[:, None] - self.start, []
        row = offset // 2 - np.arange(self.taps.shape[1] // 2)
        column, which = np.nonzero((row >= 0) & (row < self.count))
        for first, taps in zip(self.first_rows, self.taps, strict=True):
            own = row[column, which]
            parts.append((taps[offset[column, 0] - 2 * own], first + own, column))
        for block in self.blocks:
            inside = np.flatnonzero((chosen >= block.column) & (chosen < block.columns.stop))
            values = block.values[:, chosen[inside] - block.column]
            i, j = np.indices(values.shape).reshape(2, -1)
            parts.append((values.ravel(), block.row + i, inside[j]))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, (rows, columns)), (self.size, len(chosen)))

    @cached_property
    def matrix(self) -> Any:
        """All the columns."""
        return self.columns(np.arange(self.size))

    @cached_property
    def _transposed(self) -> Any:
        return self.matrix.T

    def _diagonals(self) -> list[tuple[slice, slice, float]]:
        """For each tap of each filter: the rows and the columns where it stands, and its value."""
        return [
            (slice(first, first + self.count), slice(k, k + 2 * self.count, 2), tap)
            for first, taps in zip(self.first_rows, self.taps, strict=True)
            for k, tap in enumerate(taps, self.start)
        ]
