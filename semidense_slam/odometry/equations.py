"""Normal equations: the quadratic cost ½·stepᵀ·H·step + gᵀ·step around a linearisation point."""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numba.extending import get_cython_function_address

from semidense_slam.arrays import Array
from semidense_slam.kernels import brief_kernel, kernel


class NormalEquations(NamedTuple):
    H: Array
    g: Array

    @classmethod
    def zeros(cls, size: int) -> "NormalEquations":
        return cls(np.zeros((size, size)), np.zeros(size))

    def add(self, unknowns: Array, H: Array, g: Array | None = None) -> None:
        """Add equations over some of the unknowns, in place."""
        _add_block(self.H, unknowns, np.ascontiguousarray(H))
        if g is not None:
            self.g[unknowns] += g

    def add_through(self, other: "NormalEquations", J: Array, unknowns: Array) -> None:
        """Add equations whose unknowns come in blocks: block k moves by J[k] @ step[unknowns[k]]."""
        _add_through(self.H, self.g, other.H, other.g, J, unknowns)

    def extended(self, count: int, at: int | None = None) -> "NormalEquations":
        """A copy with `count` further unknowns, of which nothing is known, from `at` or at the end."""
        size = len(self.g)
        at = size if at is None else at
        result = NormalEquations.zeros(size + count)
        parts = (slice(at), slice(at)), (slice(at, None), slice(at + count, None))
        for old, new in parts:
            result.g[new] = self.g[old]
            for old_columns, new_columns in parts:
                result.H[new, new_columns] = self.H[old, old_columns]
        return result

    def moved(self, step: Array) -> "NormalEquations":
        """The same cost around a point that lies `step` further on."""
        return NormalEquations(self.H, self.g + self.H @ step)

    def marginalised(self, unknowns: Array) -> "NormalEquations":
        """The Schur complement: what is left for the others without these unknowns."""
        order, count = np.r_[unknowns, np.delete(np.arange(len(self.g)), unknowns)], len(unknowns)
        H, g = self.H.take(order, 0).take(order, 1), self.g[order]
        gain = np.linalg.solve(H[:count, :count], H[:count, count:]).T
        rest = H[count:, count:] - gain @ H[:count, count:]
        return NormalEquations((rest + rest.T) / 2, g[count:] - gain @ g[:count])

    def diffused(self, unknowns: Array, variances: Array) -> "NormalEquations":
        """What is still known once these unknowns have drifted by so much."""
        H, g = self
        gain = np.linalg.solve(H[np.ix_(unknowns, unknowns)] + np.diag(1 / variances), H[unknowns]).T
        rest = H - gain @ H[unknowns]
        return NormalEquations((rest + rest.T) / 2, g - gain @ g[unknowns])


def inverse_of_definite(H: Array) -> Array:
    """By Cholesky's factor, in a third of the time, unless rounding has left H without one."""
    inverse = np.array(H, float, order="C")
    if not (_in_place("dpotrf", inverse) and _in_place("dpotri", inverse)):
        return np.linalg.inv(H)
    _mirror(inverse)
    return inverse


def _in_place(routine: str, matrix: Array) -> bool:
    """Whether LAPACK has succeeded, on the upper triangle. SciPy's own wrappers would keep the GIL."""
    size, fault = ctypes.byref(ctypes.c_int(len(matrix))), ctypes.c_int()
    _lapack(routine)(b"L", size, matrix.ctypes.data, size, ctypes.byref(fault))
    return not fault.value


@cache
def _lapack(routine: str) -> Callable[..., None]:
    address = get_cython_function_address("scipy.linalg.cython_lapack", routine)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)(address)


@brief_kernel
def _mirror(upper: Array) -> None:
    for row in range(len(upper)):
        for column in range(row):
            upper[row, column] = upper[column, row]


@brief_kernel
def _add_block(H: Array, unknowns: Array, block: Array) -> None:
    for row in range(len(unknowns)):
        for column in range(len(unknowns)):
            H[unknowns[row], unknowns[column]] += block[row, column]


@kernel
def _add_through(H: Array, g: Array, H_blocks: Array, g_blocks: Array, J: Array, unknowns: Array) -> None:
    """H += Jᵀ·H_blocks·J and g += Jᵀ·g_blocks, for a J that is mostly zeros."""
    blocks, rows, columns = J.shape
    JT_H, H_J = np.zeros((len(g), len(g_blocks))), np.empty((len(g_blocks), len(g)))
    for block in range(blocks):
        for k in range(rows):
            for column in range(columns):
                factor, row, unknown = J[block, k, column], block * rows + k, unknowns[block, column]
                if factor != 0:
                    g[unknown] += factor * g_blocks[row]
                    for other in range(len(g_blocks)):
                        JT_H[unknown, other] += factor * H_blocks[row, other]
    for row in range(len(g_blocks)):
        for unknown in range(len(g)):
            H_J[row, unknown] = JT_H[unknown, row]
    for block in range(blocks):
        for k in range(rows):
            for column in range(columns):
                factor, row, unknown = J[block, k, column], block * rows + k, unknowns[block, column]
                if factor != 0:
                    for other in range(len(g)):
                        H[unknown, other] += factor * H_J[row, other]
