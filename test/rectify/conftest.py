import cv2
import numpy as np
import pytest

from semidense_slam.geometry import se3
from semidense_slam.geometry.calibration import Camera, StereoCalibration
from semidense_slam.geometry.lenses import Equidistant
from semidense_slam.io.calibration import read_calibration
from semidense_slam.io.images import read_image


class Cave:
    """A fisheye pair inside a textured sphere, whose centre is off to one side so that depths vary."""

    camera = Camera(Equidistant(190, 190, 239.5, 179.5), 480, 360)
    calibration = StereoCalibration(camera, camera, se3.exp(np.array([0.3, 0, 0, 0, 0, 0])))

    def __init__(self):
        plane = (np.stack(np.meshgrid(np.arange(480), np.arange(360)), -1) - (239.5, 179.5)) / 190
        angle = np.linalg.norm(plane, axis=-1, keepdims=True)
        self._rays = np.concatenate([plane / angle * np.sin(angle), np.cos(angle)], -1).astype(np.float32)
        noise = np.random.default_rng(0).integers(0, 256, (170, 170), np.uint8)
        self._texture = cv2.resize(noise, None, fx=8, fy=8, interpolation=cv2.INTER_CUBIC)

    def pair(self, right_deg=(0, 0, 0), left_deg=(0, 0, 0)):
        """The images when each camera is turned about its own centre."""
        return self._photograph(0, left_deg), self._photograph(0.3, right_deg)

    def _photograph(self, x_m, turn_deg):
        rays = self._rays @ cv2.Rodrigues(np.radians(turn_deg).astype(np.float32))[0].T
        origin = np.array([x_m - 1, 0.8, -1], np.float32)
        along = rays @ origin
        x, y, z = np.moveaxis(
            origin + rays * (np.sqrt(along**2 + 9 - origin @ origin) - along)[..., None], -1, 0
        )
        return cv2.remap(self._texture, 680 + 380 * x / (z + 3), 680 + 380 * y / (z + 3), cv2.INTER_LINEAR)


@pytest.fixture(scope="session")
def cave():
    return Cave()


@pytest.fixture(scope="session")
def euroc(shared_data):
    """The calibration and the first 3 s of real image pairs."""
    cameras = [shared_data / f"euroc/MH_01_easy/mav0/cam{index}" for index in (0, 1)]
    images = (map(read_image, sorted((camera / "data").iterdir())[:60]) for camera in cameras)
    return read_calibration([camera / "sensor.yaml" for camera in cameras]), list(zip(*images, strict=True))
