"""Runs one system on the frames that compare.py left in a folder, and measures it from inside.

Both systems go through the same loop. ORB-SLAM3 is GPL: only this process, in its own environment, loads it.
"""

import json
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import spectacular
from reporting import peak_memory_mb

_LONGEST_SETTLING_S = 60
_ORB_NOISES = 1.6e-4, 2.2e-5, 2.8e-3, 8.6e-4  # TUM-VI's, whose log comes without
_T_BASE_CAM = np.array([[0.0, 0, 1, 0], [-1, 0, 0, 0], [0, -1, 0, 0], [0, 0, 0, 1]])


class Ours:
    def __init__(self, job: dict[str, Any], folder: Path) -> None:
        from semidense_slam.config import Config
        from semidense_slam.geometry.calibration import Imu
        from semidense_slam.geometry.rig import StereoRig
        from semidense_slam.io.config_file import apply_overrides
        from semidense_slam.io.map_file import MapFile
        from semidense_slam.pipeline import Slam
        from semidense_slam.runner import Runner
        from semidense_slam.values import StereoFrame
        from semidense_slam.warmup import warm_up

        masks = {path.stem: np.load(path) for path in folder.glob("*_mask.npy")}
        config = apply_overrides(Config(), job["overrides"])
        imu = Imu(**job["imu"] | {"T_left_imu": np.array(job["imu"]["T_left_imu"])}) if "imu" in job else None
        warm_up(print, imu is not None)
        self._slam = Slam(StereoRig(**job["rig"], **masks), config, MapFile(None), imu=imu)  # as `run` does
        self._runner = Runner(self._slam).__enter__()
        self._frame = StereoFrame

    def track(self, left: np.ndarray, right: np.ndarray, stamp_ns: int, samples: np.ndarray) -> list | None:
        for time_s, *readings in samples.tolist():
            self._slam.add_imu(readings[:3], readings[3:], round(time_s * 1e9))
        frame = self._runner.track(self._frame(stamp_ns, left, right))
        return self._levelled(frame).tolist() if frame.has_pose else None

    @staticmethod
    def _levelled(frame: Any) -> np.ndarray:
        """As the node publishes it."""
        from semidense_slam.geometry.gravity import levelled

        return levelled(_T_BASE_CAM, frame.gravity) @ frame.T_odom_cam

    def settle(self) -> None:
        self._runner.__exit__(None)

    def results(self) -> dict[str, Any]:
        trajectory = self._slam.trajectory()
        return {
            "stamps_ns": trajectory.stamps_ns.tolist(),
            "positions": trajectory.poses[:, :3, 3].tolist(),
            "segments": self._slam.graph.segment_count,
        }


class OrbSlam3:
    def __init__(self, job: dict[str, Any], folder: Path) -> None:
        import pyorbslam3

        self._folder = folder
        (folder / "orb.yaml").write_text(_orb_settings(job))
        self._is_inertial = "imu" in job
        sensor = pyorbslam3.Sensor.IMU_STEREO if self._is_inertial else pyorbslam3.Sensor.STEREO
        self._slam = pyorbslam3.Slam(job["vocabulary"], folder / "orb.yaml", sensor)
        self._T_imu_cam = np.linalg.inv(job["imu"]["T_left_imu"]) if self._is_inertial else np.eye(4)
        self._ok = pyorbslam3.TrackingState.OK
        self._tracked: list[int] = []

    def track(self, left: np.ndarray, right: np.ndarray, stamp_ns: int, samples: np.ndarray) -> list | None:
        result = self._slam.track_stereo(
            left, right, stamp_ns / 1e9, **{"imu": samples} if self._is_inertial else {}
        )
        if result.state != self._ok:
            return None
        self._tracked.append(stamp_ns)
        return np.asarray(result.pose_wc).tolist()

    def settle(self) -> None:
        """Its shutdown would cut a loop closure or a global adjustment short, so wait until it is idle."""
        for _ in range(_LONGEST_SETTLING_S * 5):
            before = time.process_time()
            time.sleep(0.2)
            if time.process_time() - before < 0.02:
                break
        self._slam.shutdown()

    def results(self) -> dict[str, Any]:
        """The tracked frames of its largest map: the others have no pose in that map."""
        path, positions = self._folder / "orb.txt", {}
        if self._tracked:
            self._slam.save_trajectory_euroc(str(path))
            for row in np.loadtxt(path, ndmin=2):
                stamp_ns = min(self._tracked, key=lambda tracked: abs(tracked - row[0]))
                if abs(stamp_ns - row[0]) < 1000:
                    positions.setdefault(
                        stamp_ns, (row[1:4] + _turned(row[4:], self._T_imu_cam[:3, 3])).tolist()
                    )
        return {"stamps_ns": list(positions), "positions": list(positions.values())}


def _turned(quaternion_xyzw: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """With an IMU, ORB-SLAM3 saves that one's poses."""
    axis, w = quaternion_xyzw[:3], quaternion_xyzw[3]
    return vector + 2 * np.cross(axis, np.cross(axis, vector) + w * vector)


def _orb_settings(job: dict[str, Any]) -> str:
    """Those that its authors give for KITTI on wide images, and for EuRoC otherwise."""
    rig = job["rig"]
    settings = {
        **{f"Camera.{name}": float(rig[name]) for name in ("fx", "fy", "cx", "cy")},
        **{f"Camera.{name}": 0.0 for name in ("k1", "k2", "p1", "p2")},
        "Camera.type": '"PinHole"',
        "Camera.width": rig["width"],
        "Camera.height": rig["height"],
        "Camera.fps": float(round(1e9 / np.median(np.diff(job["stamps_ns"])))),
        "Camera.RGB": 1,
        "Camera.bf": rig["fx"] * rig["baseline_m"],
        "ThDepth": 40.0 if rig["baseline_m"] > 0.3 else 60.0,
        "ORBextractor.nFeatures": 2000 if rig["width"] > 1000 else 1200,
        "ORBextractor.scaleFactor": 1.2,
        "ORBextractor.nLevels": 8,
        "ORBextractor.iniThFAST": 20,
        "ORBextractor.minThFAST": 7,
    }
    viewer = "KeyFrameSize KeyFrameLineWidth GraphLineWidth PointSize CameraSize CameraLineWidth"
    settings |= {
        f"Viewer.{name}": 1.0 for name in [*viewer.split(), *(f"Viewpoint{axis}" for axis in "XYZF")]
    }
    if imu := job.get("imu"):
        names = "IMU.NoiseGyro", "IMU.GyroWalk", "IMU.NoiseAcc", "IMU.AccWalk"
        stated = [value for name, value in imu.items() if "scope" in name or "meter" in name]
        settings |= {
            name: f"{own or usual:e}" for name, own, usual in zip(names, stated, _ORB_NOISES, strict=True)
        }
        settings["IMU.Frequency"] = 200
        mount = ", ".join(f"{value:.9f}" for value in np.linalg.inv(imu["T_left_imu"]).ravel())
        settings["Tbc"] = f"!!opencv-matrix\n  rows: 4\n  cols: 4\n  dt: f\n  data: [{mount}]"
    return "%YAML:1.0\n" + "".join(f"{name}: {value}\n" for name, value in settings.items())


SYSTEMS: dict[str, Callable[[dict[str, Any], Path], Ours | OrbSlam3]] = {"ours": Ours, "orb": OrbSlam3}


def measure(name: str, folder: Path) -> dict[str, Any]:
    """Frames are read one at a time, so they do not count as memory, and their reading is not CPU time."""
    job = json.loads((folder / "job.json").read_text())
    system = SYSTEMS[name](job, folder)
    shape, stamps_ns = (2, job["rig"]["height"], job["rig"]["width"]), job["stamps_ns"]
    samples = np.load(folder / "imu.npy") if "imu" in job else np.zeros((0, 7))
    # Each frame brings the samples up to its stamp, and no later one.
    batches = np.split(samples, samples[:, 0].searchsorted(np.array(stamps_ns) / 1e9, "right"))
    tracking_ms, live, first_pose_s, reading_s = [], {}, None, 0.0
    cpu_start_s = time.process_time()
    with (folder / "frames").open("rb") as frames:
        for stamp_ns, next_ns, batch in zip(stamps_ns, stamps_ns[1:] + stamps_ns[-1:], batches, strict=False):
            reading_s -= time.thread_time()
            left, right = np.fromfile(frames, np.uint8, int(np.prod(shape))).reshape(shape)
            reading_s += time.thread_time()
            start_s = time.perf_counter()
            if pose := system.track(left, right, stamp_ns, batch):
                live[stamp_ns] = pose
                first_pose_s = first_pose_s or time.time() - job["started_s"]
            tracking_ms.append(1e3 * (time.perf_counter() - start_s))
            if job["paced"]:  # as in ORB-SLAM3's examples: a slow frame delays the next, and none is dropped
                time.sleep(max((next_ns - stamp_ns) / 1e9 - tracking_ms[-1] / 1e3, 0))
    system.settle()
    cpu_s = time.process_time() - cpu_start_s - reading_s
    results = system.results()
    kept = [stamp_ns for stamp_ns in results["stamps_ns"] if stamp_ns in live]
    return results | {
        "live": {"stamps_ns": kept, "positions": [[row[3] for row in live[t][:3]] for t in kept]},
        "live_poses": live,
        "tracking_ms": float(np.median(tracking_ms)),
        "slowest_ms": float(np.percentile(tracking_ms, 99)),
        "untracked": len(stamps_ns) - len(kept),
        "cpu_ms": 1e3 * cpu_s / len(stamps_ns),
        "memory_mb": peak_memory_mb(),
        "first_pose_s": first_pose_s,
    }


def run_command(folder: Path) -> dict[str, Any]:
    from semidense_slam.cli import main

    main(["run", json.loads((folder / "job.json").read_text())["input"], "--out", str(folder / "out")])
    return {"memory_mb": peak_memory_mb()}


if __name__ == "__main__":
    name, folder = sys.argv[1], Path(sys.argv[2])
    others = {"spectacular": spectacular.measure, "command": run_command}
    result = others[name](folder) if name in others else measure(name, folder)
    (folder / "result.json").write_text(json.dumps(result))
    os._exit(0)  # ORB-SLAM3's threads outlive its destructors
