"""Sums over boxes around every pixel, from a summed-area table in float64, where it does not cancel.

`table` has a margin of `reach` on each side, and one more row and column. `boxes` (count, 2) are heights and widths.
"""

import numpy as np

from torchsar.kernels.compiled.jit import kernel, share


@kernel
def read(
    part: int, parts: int, boxes: np.ndarray, reach: int, planes: np.ndarray, scales: np.ndarray, table: np.ndarray
) -> None:
    """Fills `planes` (count, rows, columns) with the sums, each times its scale."""
    for row in share(planes.shape[1], part, parts):
        for box in range(len(boxes)):
            top, left = row + reach - boxes[box, 0] // 2, reach - boxes[box, 1] // 2
            bottom, right, sums, scale = top + boxes[box, 0], left + boxes[box, 1], planes[box, row], scales[box, row]
            a, b, c, d = table[top, left:], table[top, right:], table[bottom, left:], table[bottom, right:]
            for at in range(len(sums)):
                sums[at] = np.float32((a[at] - b[at]) - (c[at] - d[at])) * scale[at]


@kernel
def mark(
    part: int, parts: int, boxes: np.ndarray, reach: int, planes: np.ndarray, scales: np.ndarray, tables: np.ndarray
) -> None:
    """The adjoint, into a table for each part: the running sums of its corners are the boxes."""
    table, columns = tables[part], planes.shape[2]
    sides = table[-1]  # a spare row
    for row in share(planes.shape[1], part, parts):
        for box in range(len(boxes)):
            top, left, width = row + reach - boxes[box, 0] // 2, reach - boxes[box, 1] // 2, boxes[box, 1]
            values, scale, inside = planes[box, row], scales[box, row], sides[reach * 2 :]
            for at in range(columns):
                inside[at] = values[at] * scale[at]
            upper, lower, before = table[top, left:], table[top + boxes[box, 0], left:], sides[reach * 2 - width :]
            for at in range(columns + width):
                step = inside[at] - before[at]
                upper[at] += step
                lower[at] -= step


@kernel
def accumulate(table: np.ndarray) -> None:
    """Running sums along both axes, in place."""
    for row in range(len(table)):
        line, above, total = table[row], table[max(row - 1, 0)], 0.0
        for at in range(len(line)):
            total += line[at]
            line[at] = total + (above[at] if row else 0.0)
