"""Pose graph optimisation on g2o."""

import math
from collections.abc import Container, Iterable, Mapping

import g2opy as g2o
import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.geometry.gravity import rotation_between
from semidense_slam.graph import gravity
from semidense_slam.graph.edges import Edge

# g2o measures rotation by the vector part of a quaternion, which is half the rotation vector.
TO_G2O_INFORMATION = np.outer([1, 1, 1, 2, 2, 2], [1, 1, 1, 2, 2, 2]).astype(float)

_HUBER_WIDTH = 4.0  # a good six-dimensional residual is shorter than this in 99 of 100 cases
_MIN_GAIN = 1e-3  # an iteration that lowers the cost by a smaller share is the last
_MAX_ITERATIONS = 30


def optimize(
    poses: Mapping[int, Pose],
    edges: Iterable[Edge],
    fixed: Container[int],
    usual_error: float = 1.0,
    readings: Mapping[int, Array] | None = None,
) -> dict[int, Pose]:
    """The poses of the vertices that are not `fixed`, at the least cost near the given ones.

    `usual_error` is that of a good edge, in standard deviations, and widens the robust kernel.
    `readings` of gravity, by vertex and in its camera, are drawn to one direction.
    """
    optimizer = g2o.SparseOptimizer()
    solver = g2o.BlockSolverSE3(g2o.LinearSolverEigenSE3())
    # Damping would stall the soft bending of long chains, which is what closes a loop. Dogleg has none.
    optimizer.set_algorithm(g2o.OptimizationAlgorithmDogleg(solver))
    vertices = {index: _add_vertex(optimizer, index, pose, index in fixed) for index, pose in poses.items()}
    for edge in edges:
        ends = vertices[edge.source], vertices[edge.target]
        _add_edge(
            optimizer, ends, edge.T_source_target, edge.information, edge.robust * _HUBER_WIDTH * usual_error
        )
    if readings:
        _add_gravity(optimizer, vertices, poses, readings)
    stop = g2o.SparseOptimizerTerminateAction()
    stop.set_gain_threshold(_MIN_GAIN)
    optimizer.add_post_iteration_action(stop)
    optimizer.initialize_optimization()
    optimizer.optimize(_MAX_ITERATIONS)
    return {index: np.array(v.estimate().matrix()) for index, v in vertices.items() if index not in fixed}


def _add_gravity(
    optimizer: g2o.SparseOptimizer,
    vertices: Mapping[int, g2o.VertexSE3],
    poses: Mapping[int, Pose],
    readings: Mapping[int, Array],
) -> None:
    """A free vertex stands for the level frame, and an edge of rank 2 measures each camera's tilt in it."""
    in_map = np.array([poses[index][:3, :3] @ reading for index, reading in readings.items()])
    down = gravity.combined(in_map)
    level = _add_vertex(optimizer, max(poses) + 1, np.eye(4), False)
    for count, (index, reading) in enumerate(readings.items()):
        weight, axis = math.hypot(*reading), gravity.direction(reading)
        along = np.outer(axis, axis)
        information = np.zeros((6, 6))
        information[3:, 3:] = weight * (np.eye(3) - along)
        if count == 0:  # gives the level frame a place and a heading, which nothing else asks for
            information[:3, :3] = np.eye(3)
            information[3:, 3:] += weight * along
        T_level_cam = poses[index].copy()
        T_level_cam[:3, :3] = (
            se3.exp(np.r_[0, 0, 0, rotation_between(in_map[count], down)])[:3, :3] @ poses[index][:3, :3]
        )
        width = gravity.HUBER_WIDTH_RAD * math.sqrt(weight)
        _add_edge(optimizer, (level, vertices[index]), T_level_cam, information, width)


def _add_vertex(optimizer: g2o.SparseOptimizer, index: int, pose: Pose, is_fixed: bool) -> g2o.VertexSE3:
    vertex = g2o.VertexSE3()
    vertex.set_id(index)
    vertex.set_estimate(g2o.Isometry3d(pose))
    vertex.set_fixed(is_fixed)
    optimizer.add_vertex(vertex)
    return vertex


def _add_edge(
    optimizer: g2o.SparseOptimizer, ends: tuple, motion: Pose, information: Array, huber_width: float
) -> None:
    link = g2o.EdgeSE3()
    link.set_vertex(0, ends[0])
    link.set_vertex(1, ends[1])
    link.set_measurement(g2o.Isometry3d(motion))
    link.set_information(information * TO_G2O_INFORMATION)
    if huber_width:
        link.set_robust_kernel(g2o.RobustKernelHuber(huber_width))
    optimizer.add_edge(link)
