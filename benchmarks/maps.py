"""Saved maps of real recordings: their size, other calibrations, and flipped bits (1 minute)."""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from rclpy.serialization import serialize_message
from reporting import DATA, publish, table
from sequences import REAL, progress

from semidense_slam import Config, Slam, SlamError
from semidense_slam.graph.keyframe_graph import KeyframeGraph
from semidense_slam.io.map_file import MapFile
from semidense_slam.io.map_salvage import salvage
from semidense_slam.io.sources import open_source
from semidense_slam.rectify.rectifier import StereoRectifier
from semidense_slam.ros.messages.keyframe_topics import KEYFRAMES, Envelope
from semidense_slam.warmup import warm_up

STARTS, FRAMES, FLIPS = 8, 10, 50
# The factor on the calibration's focal lengths, and parameters.
CAMERAS = {
    "the same": (1.0, {}),
    "focal length +0.4 %": (1.004, {}),
    "60° field of view": (1.0, {"rectify.field_of_view_deg": 60.0}),
    "half the resolution": (1.0, {"rectify.downsample": 2}),
}
METHOD = f"""`python benchmarks/maps.py` maps each real recording. The link carries the serialised messages
that `pose_graph` subscribes to for a keyframe. Each other camera starts at {STARTS} places of the same
recording and has {FRAMES} frames to localise; its error is against the mapping run's pose of that frame.
Each of {FLIPS} copies of the map has one random bit flipped, and is salvaged."""


def rectifier_of(source, focal_factor=1.0, parameters=None):
    calibration = source.calibration
    left, right = (
        replace(
            camera,
            lens=replace(camera.lens, fx=camera.lens.fx * focal_factor, fy=camera.lens.fy * focal_factor),
        )
        for camera in (calibration.left, calibration.right)
    )
    config = Config().updated(parameters or {})
    return StereoRectifier(
        replace(calibration, left=left, right=right), config.rectify, config.self_calibrates
    )


def build(rectifier, frames, path):
    """The poses, and a row of sizes."""
    sent_kb, newest = [], None
    with MapFile(path) as store:
        slam = Slam(rectifier.rig, store=store)
        for frame in map(rectifier.rectify, frames):
            slam.track(frame.left, frame.right, frame.stamp_ns)
            if slam.last_keyframe is not newest:
                newest = slam.last_keyframe
                messages = KEYFRAMES.encode(newest, newest.rig, Envelope(0, 0, 0, np.eye(4), 0.0, 0.0))
                sent_kb.append(sum(len(serialize_message(message)) for message in messages) / 1e3)
        poses, count = slam.trajectory().poses, slam.graph.keyframe_count
    return poses, [
        count,
        f"{path.stat().st_size / count / 1e3:.0f}",
        f"{np.mean(sent_kb):.0f}",
        f"{max(sent_kb):.0f}",
    ]


def localize(rectifier, frames, path, poses):
    needed, errors_m = [], []
    for start in np.linspace(1, len(frames) - FRAMES, STARTS).astype(int):
        with MapFile(path, read_only=True) as store:
            slam = Slam(rectifier.rig, store=store, localize=True)
            for count, frame in enumerate(map(rectifier.rectify, frames[start : start + FRAMES])):
                slam.track(frame.left, frame.right, frame.stamp_ns)
                if slam.graph.localized:
                    needed.append(count + 1)
                    errors_m.append(
                        np.linalg.norm((slam.trajectory().poses[-1] - poses[start + count])[:3, 3])
                    )
                    break
    return [f"{len(needed)} of {STARTS}", max(needed, default="–"), f"{max(errors_m, default=np.nan):.3f}"]


def keyframes(path):
    with MapFile(path, read_only=True) as store:
        poses = KeyframeGraph(store.saved_rig(), Config().graph, False, store).vertices()
        views = {vertex: store.views(vertex)[0] for vertex in poses}
    return {
        vertex: (
            poses[vertex].tobytes(),
            view.camera.stereo.intrinsics,
            view.jpeg,
            view.depth,
            view.cloud,
            view.features.tobytes(),
        )
        for vertex, view in views.items()
    }


def flip(path):
    whole, expected, shares, wrong = path.read_bytes(), keyframes(path), [], 0
    damaged, out = path.with_name("damaged"), path.with_name("salvaged")
    for bit in np.random.default_rng(0).integers(8 * len(whole), size=FLIPS):
        data = bytearray(whole)
        data[bit // 8] ^= 1 << bit % 8
        damaged.write_bytes(data)
        out.unlink(missing_ok=True)
        try:
            salvage(damaged, out)
        except SlamError:
            shares.append(0.0)
            continue
        found = keyframes(out)
        shares.append(len(found) / len(expected))
        wrong += any(content != expected.get(vertex) for vertex, content in found.items())
    return [f"{shares.count(1.0)} of {FLIPS}", wrong]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--publish", action="store_true", help="write the tables into docs/benchmarks.md")
    args = parser.parse_args()
    warm_up(progress)
    files, cameras = [], []
    for name, folder in REAL.items():
        progress(name)
        source = open_source(DATA / folder)
        frames = list(source)
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch) / "map"
            poses, sizes = build(rectifier_of(source), frames, path)
            files.append([name, *sizes, *flip(path)])
            for label, change in CAMERAS.items():
                cameras.append([name, label, *localize(rectifier_of(source, *change), frames, path, poses)])
    sizes = "Kept keyframes", "File, kB each", "Link, mean kB", "Link, largest kB"
    tables = (
        table(("Recording", *sizes, "Flips with every keyframe saved", "With a changed value"), files),
        table(("Recording", "Camera", "Localised", "Frames needed, at most", "Largest error, m"), cameras),
    )
    print(text := "\n\n".join([METHOD, *tables]))
    if args.publish:
        publish("maps", text)


if __name__ == "__main__":
    main()
