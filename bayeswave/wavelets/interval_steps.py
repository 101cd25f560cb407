"""One level of an interval basis: an orthogonal matrix of shifted filters and dense end blocks."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayeswave.core.typing import Array

# A sparse matrix is the quickest to apply, but takes up to 400 bytes a row. A larger step is
# applied tap by tap instead.
_MAX_SPARSE_ROWS = 60_000


class DenseBlock(NamedTuple):
    """A dense part of a matrix, whose top left corner is at (`row`, `column`)."""

    row: int
    column: int
    values: Array

    @property
    def rows(self) -> slice:
        """The rows of the matrix that the block fills."""
        return slice(self.row, self.row + self.values.shape[0])

    @property
    def columns(self) -> slice:
        """The columns of the matrix that the block fills."""
        return slice(self.column, self.column + self.values.shape[1])


@dataclass(frozen=True, eq=False)
class OrthogonalStep:
    """The square matrix that maps one level's smooth to the next level's smooth and details.

    Attributes
    ----------
    size
        The number of rows, and of columns.
    taps
        The low-pass and the high-pass filter, over (2, tap).
    first_column
        The column at which each filter begins in its first row. It moves two columns a row.
    filter_rows
        The number of consecutive rows that each filter fills.
    first_rows
        The first row of the low-pass filter, and the first row of the high-pass filter.
    blocks
        The remaining rows, which hold the boundary functions.
    """

    size: int
    taps: Array
    first_column: int
    filter_rows: int
    first_rows: tuple[int, int]
    blocks: tuple[DenseBlock, ...]

    @classmethod
    def from_dense(cls, matrix: Array) -> "OrthogonalStep":
        """Make a step that has no filters, only one dense block."""
        return cls(
            size=len(matrix),
            taps=np.zeros((2, 0)),
            first_column=0,
            filter_rows=0,
            first_rows=(0, 0),
            blocks=(DenseBlock(0, 0, matrix),),
        )

    def apply(self, x: Array) -> Array:
        """Multiply `x` by the matrix."""
        if self.size <= _MAX_SPARSE_ROWS:
            return self.matrix @ x
        out = np.zeros(x.shape)
        for rows, columns, tap in self._diagonals():
            out[rows] += tap * x[columns]
        for block in self.blocks:
            out[block.rows] = block.values @ x[block.columns]
        return out

    def apply_transpose(self, x: Array) -> Array:
        """Multiply `x` by the transposed matrix, which inverts `apply`."""
        if self.size <= _MAX_SPARSE_ROWS:
            return self._transposed @ x
        out = np.zeros(x.shape)
        for rows, columns, tap in self._diagonals():
            out[columns] += tap * x[rows]
        for block in self.blocks:
            out[block.columns] += block.values.T @ x[block.rows]
        return out

    def squared(self) -> "OrthogonalStep":
        """Square every entry. Each row then sums to 1, so the result takes weighted means."""
        blocks = tuple(block._replace(values=block.values**2) for block in self.blocks)
        return replace(self, taps=self.taps**2, blocks=blocks)

    def columns(self, chosen: Array) -> Any:
        """The `chosen` columns of the matrix, as a sparse matrix."""
        entries = []  # each holds values, their rows, and their positions within `chosen`
        # A column meets L/2 successive rows of each filter, or fewer near an end.
        offset = chosen[:, None] - self.first_column
        candidate_rows = offset // 2 - np.arange(self.taps.shape[1] // 2)
        position, candidate = np.nonzero(
            (candidate_rows >= 0) & (candidate_rows < self.filter_rows)
        )
        for first_row, taps in zip(self.first_rows, self.taps, strict=True):
            row = candidate_rows[position, candidate]
            entries.append((taps[offset[position, 0] - 2 * row], first_row + row, position))
        for block in self.blocks:
            inside = np.flatnonzero((chosen >= block.column) & (chosen < block.columns.stop))
            values = block.values[:, chosen[inside] - block.column]
            i, j = np.indices(values.shape).reshape(2, -1)
            entries.append((values.ravel(), block.row + i, inside[j]))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), (self.size, len(chosen)))

    @cached_property
    def matrix(self) -> Any:
        """The whole step as a sparse matrix."""
        return self.columns(np.arange(self.size))

    @cached_property
    def _transposed(self) -> Any:
        return self.matrix.T

    def _diagonals(self) -> list[tuple[slice, slice, float]]:
        """List each tap of each filter as (the rows that hold it, its columns there, its value)."""
        diagonals = []
        for first_row, taps in zip(self.first_rows, self.taps, strict=True):
            rows = slice(first_row, first_row + self.filter_rows)
            for column, tap in enumerate(taps, self.first_column):
                diagonals.append((rows, slice(column, column + 2 * self.filter_rows, 2), tap))
        return diagonals
