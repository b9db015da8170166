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
        self.H[np.ix_(unknowns, unknowns)] += H
        self.g[unknowns] += g

    def extended(self, count: int) -> "NormalEquations":
        """A copy with `count` further unknowns, of which nothing is known."""
        size = len(self.g)
        result = NormalEquations.zeros(size + count)
        result.H[:size, :size], result.g[:size] = self
        return result

    def moved(self, step: Array) -> "NormalEquations":
        """The same cost around a point that lies `step` further on."""
        return NormalEquations(self.H, self.g + self.H @ step)

    def marginalised(self, count: int) -> "NormalEquations":
        """The Schur complement: what is left for the others without the first `count` unknowns."""
        H, g = self
        gain = np.linalg.solve(H[:count, :count], H[:count, count:]).T
        rest = H[count:, count:] - gain @ H[:count, count:]
        return NormalEquations((rest + rest.T) / 2, g[count:] - gain @ g[:count])
