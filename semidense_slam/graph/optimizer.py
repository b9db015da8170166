"""Pose graph optimisation on g2o."""

from collections.abc import Container, Iterable, Mapping

import g2opy as g2o
import numpy as np

from semidense_slam.arrays import Pose
from semidense_slam.graph.edges import Edge

# g2o measures rotation by the vector part of a quaternion, which is half the rotation vector.
TO_G2O_INFORMATION = np.outer([1, 1, 1, 2, 2, 2], [1, 1, 1, 2, 2, 2]).astype(float)

_HUBER_WIDTH = 4.0  # a good six-dimensional residual is shorter than this in 99 of 100 cases
_MIN_GAIN = 1e-3  # an iteration that lowers the cost by a smaller share is the last
_MAX_ITERATIONS = 30


def optimize(
    poses: Mapping[int, Pose], edges: Iterable[Edge], fixed: Container[int], usual_error: float = 1.0
) -> dict[int, Pose]:
    """The poses of the vertices that are not `fixed`, at the least cost near the given ones.

    `usual_error` is that of a good edge, in standard deviations, and widens the robust kernel.
    """
    optimizer = g2o.SparseOptimizer()
    solver = g2o.BlockSolverSE3(g2o.LinearSolverEigenSE3())
    # Damping would stall the soft bending of long chains, which is what closes a loop. Dogleg has none.
    optimizer.set_algorithm(g2o.OptimizationAlgorithmDogleg(solver))
    vertices = {}
    for index, pose in poses.items():
        vertex = vertices[index] = g2o.VertexSE3()
        vertex.set_id(index)
        vertex.set_estimate(g2o.Isometry3d(pose))
        vertex.set_fixed(index in fixed)
        optimizer.add_vertex(vertex)
    for edge in edges:
        link = g2o.EdgeSE3()
        link.set_vertex(0, vertices[edge.source])
        link.set_vertex(1, vertices[edge.target])
        link.set_measurement(g2o.Isometry3d(edge.T_source_target))
        link.set_information(edge.information * TO_G2O_INFORMATION)
        if edge.robust:
            link.set_robust_kernel(g2o.RobustKernelHuber(_HUBER_WIDTH * usual_error))
        optimizer.add_edge(link)
    stop = g2o.SparseOptimizerTerminateAction()
    stop.set_gain_threshold(_MIN_GAIN)
    optimizer.add_post_iteration_action(stop)
    optimizer.initialize_optimization()
    optimizer.optimize(_MAX_ITERATIONS)
    return {index: np.array(v.estimate().matrix()) for index, v in vertices.items() if index not in fixed}
