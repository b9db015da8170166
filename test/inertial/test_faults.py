"""A bad IMU is named, and costs the poses nothing."""

from dataclasses import replace

import numpy as np
import pytest

from semidense_slam.geometry import se3

FRAMES = 90


def turned(degrees):
    turn = se3.exp(np.radians(degrees) * np.array([0, 0, 0, 0.6, -0.64, 0.48]))
    return lambda flight: {"imu": replace(flight.imu, T_left_imu=flight.imu.T_left_imu @ turn)}


def scaled(rate, force):
    return lambda flight: {
        "angular_velocity": flight.samples.angular_velocity * rate,
        "acceleration": flight.samples.acceleration * force,
    }


def shifted(seconds):
    return lambda flight: {"stamps_ns": flight.samples.stamps_ns + round(seconds * 1e9)}


def codes(tracked):
    return {code for frame in tracked for code in frame.findings}


@pytest.mark.parametrize(
    ("code", "spoil"),
    [
        ("imu_in_g", scaled(1, 1 / 9.81)),
        ("imu_in_degrees", scaled(np.degrees(1), 1)),
        ("imu_mirrored", scaled((1, -1, 1), (1, -1, 1))),
        ("imu_mirrored", scaled(1, -1)),
        ("imu_mount", turned(90)),
        ("imu_mount", turned(9)),
        ("imu_clock", shifted(0.2)),
        ("imu_clock", shifted(-1.6e9)),
        ("imu_clock", shifted(3600)),
        ("imu_inconsistent", scaled(0, 1)),
    ],
)
def test_a_wrong_imu_is_named_and_stereo_goes_on_alone(flight, code, spoil):
    tracked = flight.fly(flight.frames[:FRAMES], **spoil(flight))
    assert codes(tracked) == {code} == set(tracked[-1].findings)
    assert all(frame.tracked for frame in tracked) and flight.errors_m(tracked).max() < 0.02
    assert not tracked[-1].gravity.any()


def test_a_refuted_imu_carries_nothing(flight):
    tracked = flight.fly(flight.darkened(range(30, 40))[:45], **turned(90)(flight))
    assert not any(frame.has_pose for frame in tracked[30:40])


def test_gaps_and_saturation_are_bridged_and_named(flight):
    samples = replace(flight.samples, angular_velocity=flight.samples.angular_velocity.clip(-0.9, 1.6))
    kept = np.arange(len(samples)) % 250 < 210
    tracked = flight.fly(**{name: column[kept] for name, column in vars(samples).items()})
    assert codes(tracked) == {"imu_gaps", "imu_saturated"}
    assert all(frame.tracked for frame in tracked) and flight.errors_m(tracked).max() < 0.02
    assert flight.tilts_deg(tracked)[-1] < 1


def test_an_imu_that_goes_wrong_on_the_way_is_dropped(flight):
    is_stuck = (flight.samples.stamps_ns > flight.frames[50].stamp_ns)[:, None]
    tracked = flight.fly(angular_velocity=np.where(is_stuck, 0.1, flight.samples.angular_velocity))
    assert tracked[-1].findings == ("imu_inconsistent",)
    assert all(frame.tracked for frame in tracked) and flight.errors_m(tracked).max() < 0.02
