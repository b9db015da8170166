import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data, which is not part of the project."""
    folder = Path(os.environ.get("SEMIDENSE_SLAM_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no real data at {folder}; set SEMIDENSE_SLAM_DATA")
    return folder
