"""Measured motions between vertices, and how they combine."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3


@dataclass(frozen=True, eq=False, slots=True)
class Edge:
    source: int
    target: int
    T_source_target: Pose
    information: Array  # 6 × 6, by the convention of `geometry.se3`
    is_loop: bool = False
    robust: bool = False  # under the optimiser's robust kernel
    error: float = 0.0  # RMS residual in standard deviations; only `KeyframeGraph.edges` fills it in

    @property
    def pair(self) -> tuple[int, int]:
        return self.source, self.target

    @property
    def strength(self) -> float:
        """The geometric mean of the information's eigenvalues, which is the same in every frame."""
        return float(np.exp(np.linalg.slogdet(self.information)[1] / 6))

    def towards(self, vertex: int) -> "Edge":
        """The same measurement with `vertex`, one of its two ends, as the target."""
        if vertex == self.target:
            return self
        T_target_source = se3.inverse(self.T_source_target)
        carry = se3.adjoint(T_target_source)
        information = carry.T @ self.information @ carry
        return Edge(self.target, self.source, T_target_source, information, self.is_loop, self.robust)

    def then(self, other: "Edge") -> "Edge":
        """This motion followed by one that starts at its target."""
        covariance = se3.chain_covariance(
            np.linalg.inv(self.information), other.T_source_target, np.linalg.inv(other.information)
        )
        information = np.linalg.inv(covariance)
        return Edge(
            self.source,
            other.target,
            se3.normalized(self.T_source_target @ other.T_source_target),
            (information + information.T) / 2,
            self.is_loop or other.is_loop,
            self.robust or other.robust,
        )

    def fused(self, other: "Edge") -> "Edge":
        """One edge that weighs as much as this and an independent one between the same vertices."""
        information = self.information + other.information
        difference = se3.log(se3.between(self.T_source_target, other.T_source_target))
        step = np.linalg.solve(information, other.information @ difference)
        return Edge(
            *self.pair,
            self.T_source_target @ se3.exp(step),
            information,
            self.is_loop and other.is_loop,
            self.robust and other.robust,
        )

    def weighted(self, factor: float) -> "Edge":
        return replace(self, information=self.information * factor)


def edge_errors(poses: Array, edges: Sequence[Edge]) -> Array:
    """The RMS residual of each edge in standard deviations. `poses` is indexed by vertex."""
    if not edges:
        return np.zeros(0)
    sources, targets = np.array([edge.pair for edge in edges]).T
    measured = poses[sources] @ np.array([edge.T_source_target for edge in edges])
    E = np.linalg.solve(measured, poses[targets])
    sine_axis = (E[:, (2, 0, 1), (1, 2, 0)] - E[:, (1, 2, 0), (2, 0, 1)]) / 2
    half_cosine = np.sqrt(np.maximum(np.trace(E, axis1=1, axis2=2), 1e-12)) / 2
    twists = np.hstack([E[:, :3, 3], sine_axis / half_cosine[:, None]])
    chi_squares = np.einsum("ni,nij,nj->n", twists, np.array([edge.information for edge in edges]), twists)
    return np.sqrt(np.maximum(chi_squares, 0) / 6)


def usual_error(loop_errors: Array) -> float:
    """Real cameras are less exact than the edges claim, by a factor that the loops themselves show."""
    return max(float(np.median(loop_errors)), 1.0) if len(loop_errors) else 1.0
