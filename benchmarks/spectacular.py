"""Spectacular AI on the frames that `compare.lay_out` left in a folder. It is never a dependency."""

import json
import subprocess
from pathlib import Path
from typing import Any

import numpy as np


def measure(folder: Path) -> dict[str, Any]:
    """Its live poses of the left camera."""
    import spectacularAI

    job, recording = json.loads((folder / "job.json").read_text()), folder / "spectacular"
    recording.mkdir(exist_ok=True)
    _write_videos(job, folder / "frames", recording)
    _write_calibration(job, recording)
    _write_events(job, np.load(folder / "imu.npy"), recording)
    stamps_ns, positions = np.array(job["stamps_ns"]), {}

    def on_output(output: Any) -> None:
        nearest_ns = int(stamps_ns[np.abs(stamps_ns - output.pose.time * 1e9).argmin()])
        if output.status == spectacularAI.TrackingStatus.TRACKING:
            positions.setdefault(nearest_ns, output.getCameraPose(0).getCameraToWorldMatrix()[:3, 3].tolist())

    replay = spectacularAI.Replay(str(recording))
    replay.setOutputCallback(on_output)
    replay.setPlaybackSpeed(-1)
    replay.runReplay()
    live = {"stamps_ns": list(positions), "positions": list(positions.values())}
    return live | {"live": live, "untracked": len(stamps_ns) - len(positions)}


def _write_videos(job: dict[str, Any], frames: Path, recording: Path) -> None:
    """Without loss. In the file, each right image lies below its left one."""
    width, height = job["rig"]["width"], job["rig"]["height"]
    command = f"ffmpeg -y -loglevel error -f rawvideo -pix_fmt gray -r 20 -s {width}x{2 * height} -i".split()
    command.append(str(frames))
    for side, name in enumerate(("data.mp4", "data2.mp4")):
        crop = f"crop={width}:{height}:0:{side * height},format=yuvj420p"
        command += [*f"-vf {crop} -c:v libx264 -preset ultrafast -crf 0".split(), str(recording / name)]
    subprocess.run(command, check=True)


def _write_calibration(job: dict[str, Any], recording: Path) -> None:
    rig, cameras = job["rig"], []
    for side in range(2):
        T_cam_imu = np.array(job["imu"]["T_left_imu"])
        T_cam_imu[0, 3] -= side * rig["baseline_m"]
        names = (
            "focalLengthX",
            "focalLengthY",
            "principalPointX",
            "principalPointY",
            "imageWidth",
            "imageHeight",
        )
        values = (rig[name] for name in ("fx", "fy", "cx", "cy", "width", "height"))
        cameras.append(dict(zip(names, values, strict=True), model="pinhole", imuToCamera=T_cam_imu.tolist()))
    (recording / "calibration.json").write_text(json.dumps({"cameras": cameras}))


def _write_events(job: dict[str, Any], samples: np.ndarray, recording: Path) -> None:
    events = [
        {"time": time_s, "sensor": {"type": kind, "values": values}}
        for time_s, *readings in samples.tolist()
        for kind, values in (("gyroscope", readings[:3]), ("accelerometer", readings[3:]))
    ]
    for number, stamp_ns in enumerate(job["stamps_ns"]):
        frames = [{"cameraInd": side, "time": stamp_ns / 1e9} for side in range(2)]
        events.append({"time": stamp_ns / 1e9, "number": number, "frames": frames})
    events.sort(key=lambda event: event["time"])
    (recording / "data.jsonl").write_text("".join(json.dumps(event) + "\n" for event in events))
