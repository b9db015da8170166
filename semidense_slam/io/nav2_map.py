"""An occupancy grid as the YAML file and the image that Nav2's map server loads."""

from pathlib import Path

import numpy as np
import yaml

from semidense_slam.graph.occupancy import FREE, OCCUPIED, OccupancyGrid
from semidense_slam.io import atomic

_FREE_SHADE, _UNKNOWN_SHADE, _OCCUPIED_SHADE = 254, 205, 0


def image_path(path: Path) -> Path:
    return path.with_suffix(".pgm")


def write_nav2_map(path: Path, grid: OccupancyGrid) -> None:
    cells = grid.cells[::-1]  # the image's top row has the highest y
    shades = np.select([cells == FREE, cells == OCCUPIED], [_FREE_SHADE, _OCCUPIED_SHADE], _UNKNOWN_SHADE)
    height, width = shades.shape
    header = f"P5\n{width} {height}\n255\n"
    atomic.write_bytes(image_path(path), header.encode(), shades.astype(np.uint8).tobytes())
    description = {
        "image": image_path(path).name,
        "mode": "trinary",
        "resolution": grid.resolution_m,
        "origin": [*(round(value, 6) for value in grid.origin_m), 0.0],
        "negate": 0,
        "occupied_thresh": 0.65,
        "free_thresh": 0.196,  # unknown is 50 / 255 dark, which the usual 0.25 would load as free
    }
    atomic.write_text(path, yaml.safe_dump(description, sort_keys=False, default_flow_style=None))
