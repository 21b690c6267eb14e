"""The compiled products with the design.

A row touches a few neighbouring columns of each run, so its entries of a matrix are rectangles,
one for each pair of runs. Each kernel handles one run, or one pair, on the rows from `low` on. The
first axis of vectors, matrices and values by row is a batch.
"""

import numpy as np

from countvi.arrays import Array, Codes
from countvi.numerics import quads
from countvi.numerics.compiler import kernel

_FEW = 8  # entries of a rectangle, for which a loop over the rows for each is quicker


@kernel
def add_means(
    vector: Array, start: int, codes: Codes, step: int, x: Array, low: int, out: Array
) -> None:
    """out += xᵀ vector[start + step × code :]."""
    for b in range(len(out)):
        own, target, here = vector[b], out[b], codes[low:]
        for a in range(len(x)):
            values = x[a, low:]
            for i in range(len(target)):
                target[i] += values[i] * own[np.uintp(start + a + step * here[i])]


@kernel
def add_to_vector(
    vector: Array, start: int, codes: Codes, step: int, x: Array, low: int, weights: Array
) -> None:
    """The transpose of `add_means`."""
    for b in range(len(weights)):
        own, source, here = vector[b], weights[b], codes[low:]
        for a in range(len(x)):
            values = x[a, low:]
            for i in range(len(source)):
                own[np.uintp(start + a + step * here[i])] += values[i] * source[i]


@kernel
def add_forms(
    matrix: Array,
    shape: tuple[int, int, int, int],
    x_codes: Codes,
    z_codes: Codes,
    x: Array,
    z: Array,
    low: int,
    scale: float,
    out: Array,
) -> None:
    """out += scale × xᵀ M z. `shape` is M's first cell, its step with each code, its stride."""
    start, x_step, z_step, stride = shape
    for b in range(len(out)):
        own, target = matrix[b], out[b]
        if len(x) * len(z) <= _FEW and len(z) != 4:
            for entry in range(len(x) * len(z)):
                a, c = divmod(entry, len(z))
                for i in range(len(target)):
                    row = np.uintp(low + i)
                    at = start + a * stride + c + x_step * x_codes[row] + z_step * z_codes[row]
                    target[i] += scale * x[a, row] * z[c, row] * own[np.uintp(at)]
            continue
        if len(z) == 4:  # a cubic spline's
            for i in range(len(target)):
                row, quad = np.uintp(low + i), (0.0, 0.0, 0.0, 0.0)
                first = start + x_step * x_codes[row] + z_step * z_codes[row]
                quad = quads.add_from(own, first, x[0, row], quad)
                if len(x) == 4:
                    for a in range(1, 4):
                        quad = quads.add_from(own, first + a * stride, x[a, row], quad)
                else:
                    for a in range(1, len(x)):
                        quad = quads.add_from(own, first + a * stride, x[a, row], quad)
                early = quad[0] * z[0, row] + quad[1] * z[1, row]
                target[i] += scale * (early + quad[2] * z[2, row] + quad[3] * z[3, row])
            continue
        for i in range(len(target)):
            row, total = np.uintp(low + i), 0.0
            first = start + x_step * x_codes[row] + z_step * z_codes[row]
            for a in range(len(x)):
                inner = 0.0
                for c in range(len(z)):
                    inner += own[np.uintp(first + a * stride + c)] * z[c, row]
                total += x[a, row] * inner
            target[i] += scale * total


@kernel
def add_to_matrix(
    matrix: Array,
    shape: tuple[int, int, int, int],
    x_codes: Codes,
    z_codes: Codes,
    x: Array,
    z: Array,
    low: int,
    scale: float,
    weights: Array,
) -> None:
    """The transpose of `add_forms`: M += scale × weight × x zᵀ."""
    start, x_step, z_step, stride = shape
    for b in range(len(weights)):
        own, source = matrix[b], weights[b]
        if len(x) * len(z) <= _FEW and len(z) != 4:
            for entry in range(len(x) * len(z)):
                a, c = divmod(entry, len(z))
                for i in range(len(source)):
                    row = np.uintp(low + i)
                    at = start + a * stride + c + x_step * x_codes[row] + z_step * z_codes[row]
                    own[np.uintp(at)] += scale * x[a, row] * z[c, row] * source[i]
            continue
        if len(z) == 4:
            for i in range(len(source)):
                row, weight = np.uintp(low + i), scale * source[i]
                first = start + x_step * x_codes[row] + z_step * z_codes[row]
                quad = z[0, row], z[1, row], z[2, row], z[3, row]
                if len(x) == 4:
                    for a in range(4):
                        quads.add_to(own, first + a * stride, weight * x[a, row], quad)
                else:
                    for a in range(len(x)):
                        quads.add_to(own, first + a * stride, weight * x[a, row], quad)
            continue
        for i in range(len(source)):
            row, weight = np.uintp(low + i), scale * source[i]
            first = start + x_step * x_codes[row] + z_step * z_codes[row]
            for a in range(len(x)):
                value = weight * x[a, row]
                for c in range(len(z)):
                    own[np.uintp(first + a * stride + c)] += value * z[c, row]
