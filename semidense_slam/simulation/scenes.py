"""The scenes by name."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import MAX_PAIRS
from semidense_slam.simulation import indoors, paths, street
from semidense_slam.simulation.all_round import with_pairs
from semidense_slam.simulation.optics import Optics, Rig, Sensor
from semidense_slam.simulation.paths import T_BODY_CAM, wander
from semidense_slam.simulation.recordings import Recording
from semidense_slam.simulation.scene import Scene

_INDOOR_RIG = Rig(
    Optics(752, 480, 458.6, 457.3, 367.2, 248.4, (-0.283, 0.074, 0.0002, 0.00002)),
    Optics(752, 480, 457.6, 456.1, 380.0, 255.2, (-0.284, 0.0745, -0.0001, -0.00004)),
    se3.exp(np.array([0.11, -0.0002, 0.0009, 0.014, -0.0004, 0.0023])),
    Sensor(shutter_s=0.004),
    rate_hz=20,
)
_BLURRING_RIG = replace(_INDOOR_RIG, sensor=Sensor(shutter_s=0.01))
_CAR_LENS = Optics(1241, 376, 718.9, 718.9, 607.2, 185.2)
_CAR_RIG = Rig(_CAR_LENS, _CAR_LENS, se3.exp(np.array([0.537, 0, 0, 0, 0, 0])), Sensor(0.001), rate_hz=10)
_FISHEYE_RIG = Rig(
    Optics(1280, 1024, 410.3, 410.1, 643.2, 508.7, (-0.012, 0.004, -0.0015, 0.0002), fisheye=True),
    Optics(1280, 1024, 408.9, 409.0, 635.4, 515.1, (-0.014, 0.005, -0.0017, 0.0002), fisheye=True),
    se3.exp(np.array([0.53, 0.002, -0.003, 0.008, -0.012, 0.005])),
    Sensor(shutter_s=0.004, bits=10, blur_px=0.7, vignetting=0.55),
    rate_hz=30,
)
_CAMERA_HEIGHT_M = 1.65
_HALL_SIZE = 3.0


@dataclass(frozen=True, eq=False)
class _Stage:
    rig: Rig
    faces: Array
    body_poses: Array
    mover: Array | None = None
    mover_poses: Array | None = None
    exposure_steps: bool = False


@dataclass(frozen=True)
class _Request:
    """World and motion draw from separate generators, so that a longer run starts as a shorter one does."""

    world: np.random.Generator
    motion: np.random.Generator
    frames: int | None
    laps: float | None

    def times_s(self, rig: Rig, lap_s: float, usual_laps: float) -> Array:
        """With one more than is asked for, which gives the last frame its velocity."""
        frames = self.frames or round((self.laps or usual_laps) * lap_s * rig.rate_hz)
        return np.arange(max(frames, 1) + 1) / rig.rate_hz


def _flight(request: _Request, rig: Rig, lap_s: float, usual_laps: float, size: float = 1.0) -> _Stage:
    times_s = request.times_s(rig, lap_s, usual_laps)
    poses = paths.laps(request.motion, times_s, (2.0 * size, 1.7 * size), lap_s)
    phase = request.motion.uniform(0, 2 * np.pi) - 0.27 * times_s
    walk = paths.body_poses(size * (3.2 * np.cos(phase) + 2.8j * np.sin(phase)), 0, phase - np.pi / 2, 0, 0)
    return _Stage(rig, indoors.room(request.world, size), poses, indoors.walker(request.world, size), walk)


def _room(request: _Request) -> _Stage:
    return _flight(request, _INDOOR_RIG, lap_s=12.5, usual_laps=2)


def _short(request: _Request) -> _Stage:
    return _flight(request, _INDOOR_RIG, lap_s=8, usual_laps=1.3)


def _bare(request: _Request) -> _Stage:
    stage = _flight(request, _INDOOR_RIG, lap_s=12.5, usual_laps=1.2)
    return replace(stage, faces=indoors.bare_room(request.world), mover=None)


def _fisheye(request: _Request) -> _Stage:
    return _flight(request, _FISHEYE_RIG, lap_s=12, usual_laps=1.25, size=_HALL_SIZE)


def _aggressive(request: _Request) -> _Stage:
    stage = _flight(request, _BLURRING_RIG, lap_s=7.5, usual_laps=2)
    times_s = np.arange(len(stage.body_poses)) / stage.rig.rate_hz
    poses = paths.shaken(request.motion, times_s, stage.body_poses, reach_rad=0.42, period_s=2.4)
    return replace(stage, body_poses=poses, exposure_steps=True)


def _hover(request: _Request) -> _Stage:
    stage = _flight(request, _INDOOR_RIG, lap_s=15, usual_laps=1)
    times_s = np.arange(len(stage.body_poses)) / stage.rig.rate_hz
    return replace(stage, body_poses=paths.hover(request.motion, times_s, stage.body_poses[0]))


def _corridors(request: _Request) -> _Stage:
    circuit, rng, speed = paths.Circuit(indoors.CORRIDOR_CORNERS, rounding_m=1.0), request.motion, 1.7
    times_s = request.times_s(_INDOOR_RIG, circuit.length_m / speed, usual_laps=1.2)
    along = 1.5 + speed * times_s
    xy = circuit.at(along) + wander(rng, times_s, 0.15, 6) + 1j * wander(rng, times_s, 0.15, 6)
    yaw = circuit.heading(along + 0.5, reach_m=0.8) + wander(rng, times_s, 0.1, 5)
    z, pitch, roll = (wander(rng, times_s, amplitude, 4) for amplitude in (0.15, 0.06, 0.06))
    return _Stage(
        _INDOOR_RIG, indoors.corridors(request.world), paths.body_poses(xy, 1.4 + z, yaw, pitch, roll)
    )


def _walls(request: _Request) -> _Stage:
    """Round a room, a metre from walls that are nearly blank, and turned towards them."""
    circuit, rng, speed = paths.Circuit(indoors.WALL_CORNERS, rounding_m=0.7), request.motion, 1.5
    times_s = request.times_s(_INDOOR_RIG, circuit.length_m / speed, usual_laps=1.05)
    along = rng.uniform(0, circuit.length_m) + speed * times_s
    yaw = circuit.heading(along, reach_m=0.8) - 0.5 + wander(rng, times_s, 0.2, 5)
    z, pitch, roll = (wander(rng, times_s, amplitude, 4) for amplitude in (0.15, 0.06, 0.06))
    poses = paths.body_poses(circuit.at(along), 1.4 + z, yaw, pitch, roll)
    return _Stage(_INDOOR_RIG, indoors.blank_walls(request.world), poses)


def _there_and_back(request: _Request) -> _Stage:
    """Along a corridor and back, always facing forwards."""
    rng, lap_s = request.motion, 20.0
    times_s = request.times_s(_INDOOR_RIG, lap_s, usual_laps=0.97)
    phase = 2 * np.pi * times_s / lap_s
    xy = -0.4 * indoors.CORRIDOR_LENGTH_M * np.cos(phase) + 1j * wander(rng, times_s, 0.2, 6)
    ends = np.pi * np.arange(1, 2 * times_s[-1] / lap_s + 2)
    yaw = np.pi / 2 * (1 + np.tanh(4 * (phase[:, None] - ends))).sum(axis=1)  # half a turn at each
    z, pitch, roll, sway = (wander(rng, times_s, amplitude, 4) for amplitude in (0.15, 0.06, 0.06, 0.1))
    poses = paths.body_poses(xy, 1.4 + z, yaw + sway, pitch, roll)
    return _Stage(_INDOOR_RIG, indoors.corridor(request.world), poses)


def _street(request: _Request) -> _Stage:
    rng = request.motion
    corners = np.array([0, 140, 140 + 95j, 95j]) + rng.uniform(-8, 8, 4) + 1j * rng.uniform(-8, 8, 4)
    circuit = paths.Circuit(corners, rounding_m=14)
    route = circuit.at(np.linspace(0, circuit.length_m, 500))
    terrain = street.Terrain(route, 1.2 * np.sin(route.real / 45 + rng.uniform(0, 6)) + 0.01 * route.imag)
    steps = [25.0]
    while len(steps) <= (request.frames or 0) or (
        not request.frames and steps[-1] - steps[0] < (request.laps or 1.15) * circuit.length_m
    ):
        turn = np.diff(circuit.heading(steps[-1] + np.array([-13.0, 13.0]), reach_m=4))[0]
        steps.append(steps[-1] + 1.02 + 1.76 * np.exp(-6 * np.angle(np.exp(1j * turn)) ** 2))
    along = np.array(steps)
    times_s = np.arange(len(along)) / _CAR_RIG.rate_hz

    def drive(distance: Array, leftwards: Array, height_m: float, heading: Array) -> Array:
        xy = circuit.at(distance) + 1j * np.exp(1j * circuit.heading(distance)) * leftwards
        wheels = [terrain.height(xy + reach * np.exp(1j * heading)) for reach in (-1.5, 1.5)]
        return paths.body_poses(
            xy, (wheels[0] + wheels[1]) / 2 + height_m, heading, (wheels[0] - wheels[1]) / 3, 0
        )

    poses = drive(along, wander(rng, times_s, 0.7, 9) - 0.4, _CAMERA_HEIGHT_M, circuit.heading(along))
    poses = paths.shaken(rng, times_s, poses, reach_rad=0.015, period_s=1.5)
    ahead = along + 24 + wander(rng, times_s, 15, 22)
    van_poses = drive(ahead, np.full(len(along), 1.9), 0, circuit.heading(ahead))
    return _Stage(
        _CAR_RIG, street.town(request.world, route, terrain), poses, street.van(request.world), van_poses
    )


def _street_along(request: _Request, camera_poses: Array) -> _Stage:
    """The camera keeps its height over one ground, so revisits agree even where the given heights do not."""
    poses = T_BODY_CAM @ se3.inverse(camera_poses[0]) @ camera_poses @ T_BODY_CAM.T
    route = poses[:, 0, 3] + 1j * poses[:, 1, 3]
    if np.ptp(route.real) > 5000 or np.ptp(route.imag) > 5000 or not np.isfinite(poses).all():
        raise SlamError("The trajectory spans more than 5 km or is not finite. Give poses in metres.")
    terrain = street.Terrain(route, poses[:, 2, 3] - _CAMERA_HEIGHT_M)
    poses[:, 2, 3] = terrain.height(route) + _CAMERA_HEIGHT_M
    # The town goes on past the last pose, or the camera would look at nothing.
    onwards = route[-1] + complex(*poses[-1, :2, 0]) * np.arange(1, 12)
    faces = street.town(request.world, np.append(route, onwards), terrain)
    poses = np.concatenate([poses, poses[-1:]])
    return _Stage(_CAR_RIG, faces, poses[: request.frames + 1] if request.frames else poses)


def _hall_around(request: _Request, recording: Recording) -> _Stage:
    poses = recording.camera_poses(_BLURRING_RIG.rate_hz) @ T_BODY_CAM.T
    faces = indoors.hall(request.world, poses[:, :3, 3])
    return _Stage(
        _BLURRING_RIG, faces, poses[: request.frames + 1] if request.frames else poses, exposure_steps=True
    )


HALL = "hall"  # the scene that follows a recording
SCENES: dict[str, Callable[[_Request], _Stage]] = {
    "room": _room,
    "short": _short,
    "bare": _bare,
    "aggressive": _aggressive,
    "hover": _hover,
    "corridors": _corridors,
    "walls": _walls,
    "return": _there_and_back,
    "street": _street,
    "fisheye": _fisheye,
}


def make_scene(
    name: str,
    seed: int = 0,
    frames: int | None = None,
    *,
    laps: float | None = None,
    rectified: bool = False,
    scale: float = 1.0,
    flex_deg: float = 0.0,
    blackout: range = range(0),
    moving_object: bool = True,
    trajectory: Array | None = None,
    recording: Recording | None = None,
    pairs: int = 1,
    staggered: bool = False,
    take_turns: bool = False,
) -> Scene:
    """The seed changes world, path and noise; `frames` or `laps` only change where the run ends.

    `rectified` swaps the rig for an ideal one, and `scale` resizes its images. `flex_deg` is how far the
    right camera drifts from its calibration. The frames of `blackout` show only noise. `street` follows
    `trajectory`, if given: poses (n, 4, 4) of a camera that starts level. `hall` follows `recording`.
    For the last three arguments, see `all_round.with_pairs`.
    """
    _check_path(name, laps, trajectory, recording)
    _check_ranges(seed, frames, laps, scale, flex_deg, pairs)
    world, motion, rng = (np.random.default_rng([seed, stream]) for stream in (2, 3, 4))
    request = _Request(world, motion, frames, laps)
    if recording:
        stage = _hall_around(request, recording)
    else:
        stage = SCENES[name](request) if trajectory is None else _street_along(request, trajectory)
    rig = (stage.rig.ideal() if rectified else stage.rig).scaled(scale)
    poses = stage.body_poses @ T_BODY_CAM
    twists_per_s = paths.twists_per_s(poses, rig.rate_hz)
    times_s = np.arange(len(twists_per_s)) / rig.rate_hz

    flex_rad = np.radians(flex_deg) * paths.drift(rng, times_s)
    left = 1 + wander(rng, times_s, 0.12, 8)
    gains = np.stack([left, left * (0.9 + wander(rng, times_s, 0.07, 5))], axis=1)
    if stage.exposure_steps:  # the right camera follows each step a frame late
        levels = np.exp(rng.uniform(-0.55, 0.4, 256))
        gains *= levels[(np.arange(len(gains))[:, None] + (1, 0)) // 27 % len(levels)]
    gains[[index for index in range(len(gains)) if index in blackout]] = 0
    mover_poses = poses if stage.mover_poses is None else stage.mover_poses
    mover = stage.mover if moving_object else None
    motions = poses[:-1], twists_per_s
    scene = Scene(seed, rig, stage.faces, *motions, gains, flex_rad, mover, mover_poses, recording)
    return with_pairs(scene, pairs, staggered, take_turns, flex_deg)


def _check_path(name: str, laps: float | None, trajectory: Array | None, recording: Recording | None) -> None:
    if name not in (*SCENES, HALL):
        raise SlamError(f"There is no scene '{name}'. Choose from {', '.join((*SCENES, HALL))}.")
    if trajectory is not None and name != "street":
        raise SlamError(f"Scene '{name}' cannot follow a trajectory. Choose 'street'.")
    if (name == HALL) != bool(recording):
        raise SlamError(
            f"Scene '{HALL}' follows a recorded flight, and no other does. Give it with --flight."
        )
    if (trajectory is not None or recording) and laps is not None:
        raise SlamError("A given trajectory has no laps. Shorten it with a number of frames.")


def _check_ranges(
    seed: int, frames: int | None, laps: float | None, scale: float, flex_deg: float, pairs: int
) -> None:
    for label, value, low, high in (
        ("seed", seed, 0, 2**32),
        ("number of frames", frames, 1, 100_000),
        ("number of laps", laps, 0.01, 200),
        ("scale", scale, 0.1, 2),
        ("flex in degrees", flex_deg, 0, 10),
        ("number of pairs", pairs, 1, MAX_PAIRS),
    ):
        if value is not None and not low <= value <= high:
            raise SlamError(f"The {label} is {value}. Choose from {low} to {high}.")
