import cv2
import numpy as np
import pytest


@pytest.fixture(scope="session")
def marked():
    """An image that tells its frame and side: 2 × frame on the left, and one more on the right."""
    return lambda frame, side: np.full((32, 48), 2 * frame + side, np.uint8)


@pytest.fixture(scope="session")
def frames_of():
    def frame_numbers(source):
        marks = [(int(frame.left[0, 0]), int(frame.right[0, 0])) for frame in source]
        assert all(left % 2 == 0 and right == left + 1 for left, right in marks), f"mispaired: {marks}"
        return [left // 2 for left, _ in marks]

    return frame_numbers


@pytest.fixture(scope="session")
def write_images(marked):
    def write(folder, side, names):
        folder.mkdir(parents=True, exist_ok=True)
        for frame, name in enumerate(names):
            (folder / name).write_bytes(cv2.imencode(".png", marked(frame, side))[1].tobytes())

    return write


@pytest.fixture(scope="session")
def calib(tmp_path_factory):
    """fx = 40. The grey cameras are 0.5 m apart, and the colour ones sit at -0.1 and 0.3 m."""
    path = tmp_path_factory.mktemp("calibration") / "calib.txt"
    shifts = (0, -20, 4, -12)
    path.write_text("".join(f"P{n}: 40 0 24 {shift} 0 40 16 0 0 0 1 0\n" for n, shift in enumerate(shifts)))
    return path
