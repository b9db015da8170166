import os
from pathlib import Path

import pytest

collect_ignore = ["bounds"]  # compiles every kernel anew, so it runs only when it is named


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """Before the workers start, since numba's cache is not safe for two writers of one kernel."""
    from semidense_slam.warmup import warm_up

    warm_up(print, everything=True)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data, which is not part of the project."""
    folder = Path(os.environ.get("SEMIDENSE_SLAM_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no real data at {folder}; set SEMIDENSE_SLAM_DATA")
    return folder


@pytest.fixture(scope="session")
def small_room():
    """A rectified flight at half size, with its first frames already rendered."""
    from semidense_slam.simulation.scenes import make_scene

    scene = make_scene("room", seed=2, frames=60, rectified=True, scale=0.5, moving_object=False)
    return scene, list(scene)


@pytest.fixture(scope="session")
def texture():
    """A smooth random image whose width is no multiple of any vector's."""
    import cv2
    import numpy as np

    noise = cv2.GaussianBlur(np.random.default_rng(0).normal(size=(101, 203)), (0, 0), 1.2)
    return np.clip(128 + 40 * noise / noise.std(), 0, 255).astype(np.uint8)
