"""Normal equations: the quadratic cost ½·stepᵀ·H·step + gᵀ·step around a linearisation point."""

from typing import NamedTuple

import numpy as np

from semidense_slam.arrays import Array


class NormalEquations(NamedTuple):
    H: Array
    g: Array

    @classmethod
    def zeros(cls, size: int) -> "NormalEquations":
        return cls(np.zeros((size, size)), np.zeros(size))

    def add(self, unknowns: Array, H: Array, g: Array | float = 0.0) -> None:
        """Add equations over some of the unknowns, in place."""
        self.H[unknowns[:, None], unknowns] += H
        self.g[unknowns] += g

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
