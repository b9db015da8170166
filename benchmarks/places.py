"""Place recognition on the real revisits of EuRoC V1_01 (15 seconds)."""

import argparse

import cv2
import numpy as np
from reporting import DATA, publish, table

from semidense_slam.config import Config
from semidense_slam.geometry import se3
from semidense_slam.graph.compression import scene_depth_m
from semidense_slam.graph.loops import LoopSearch
from semidense_slam.graph.pixels import sort_pixels
from semidense_slam.graph.pose_graph import PoseGraph
from semidense_slam.graph.query import Query
from semidense_slam.graph.store import MemoryStore
from semidense_slam.io.sources import open_source
from semidense_slam.mapping.stereo import StereoMatcher
from semidense_slam.rectify.rectifier import StereoRectifier
from semidense_slam.values import Keyframe

REVISIT_NS, REVISIT_M, REVISIT_DEG = 20 * 10**9, 1.0, 30.0
METHOD = """`python benchmarks/places.py` takes 100 real pairs from a 49 m flight. Each looks among those
over 20 s older, with no initial guess. It has a revisit if one of them lies within 1 m and 30°, and is
recognised if a constraint passes the two-way check. Errors are against the motion-capture truth. The
thresholds of that check were chosen on these frames."""


def recognise(folder):
    """Each frame is a segment of its own, and looks among those over 20 s older with no initial guess.

    Gives, for each frame, whether it has a revisit and the errors of its constraints in metres and degrees.
    """
    source, config = open_source(folder), Config()
    rectifier = StereoRectifier(source.calibration)
    rig, graph, store = rectifier.rig, PoseGraph(), MemoryStore()
    stereo, search = StereoMatcher(rig, config.mapping), LoopSearch(graph, store, config.graph)
    stamps_ns, poses, results = [], [], []
    for frame in map(rectifier.rectify, source):
        keyframe = Keyframe(
            frame.stamp_ns, 0, frame.left, stereo.match(frame.left, frame.right, dense=True), np.eye(4), ()
        )
        query = Query(rig, graph.add_vertex(np.eye(4), scene_depth_m(keyframe), None, None), keyframe)
        T_world_optical = source.truth.poses[np.abs(source.truth.stamps_ns - frame.stamp_ns).argmin()]
        poses.append(T_world_optical @ rig.T_optical_rect)
        stamps_ns.append(frame.stamp_ns)
        old = np.array(stamps_ns) < frame.stamp_ns - REVISIT_NS
        motions = [se3.between(pose, poses[-1]) for pose in poses]
        is_revisit = any(np.all(size(motions[i]) <= (REVISIT_M, REVISIT_DEG)) for i in np.flatnonzero(old))
        edges = search.by_appearance(query, old)
        results.append((is_revisit, [size(se3.between(e.T_source_target, motions[e.source])) for e in edges]))
        views = [query.view(sort_pixels(rig, keyframe, 0.0)[0])]
        store.commit(graph.changes(), {query.vertex: views})
        search.remember(query.vertex, views)
    return results


def size(motion):
    return np.array([se3.distance_m(motion), np.degrees(se3.angle_rad(motion))])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--publish", action="store_true", help="write the table into docs/benchmarks.md")
    args = parser.parse_args()
    cv2.setNumThreads(0)
    results = recognise(DATA / "euroc" / "V1_01_easy_sparse")
    found = [bool(errors) for is_revisit, errors in results if is_revisit]
    errors = np.array([error for _, errors in results for error in errors])
    rows = [
        ("Frames with a revisit that are recognised", f"{sum(found)} of {len(found)} ({np.mean(found):.0%})"),
        ("Constraints accepted", len(errors)),
        ("Their median error", "{:.3f} m, {:.2f}°".format(*np.median(errors, axis=0))),
        ("Their largest error", "{:.3f} m, {:.2f}°".format(*errors.max(axis=0))),
    ]
    text = f"{METHOD}\n\n{table(('EuRoC V1_01', 'Result'), rows)}"
    print(text)
    if args.publish:
        publish("places", text)


if __name__ == "__main__":
    main()
