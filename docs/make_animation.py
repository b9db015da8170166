"""Writes flight.gif, the README's picture of a rendered flight with three pairs. Takes about a minute."""

from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from semidense_slam import Slam
from semidense_slam.evaluation.mosaic import mosaic
from semidense_slam.geometry import se3
from semidense_slam.simulation.scenes import make_scene

WIDTH, HEIGHT = 720, 340
FRAMES, STEP = 200, 4
CEILING_M = 2.2  # above which the map is cut open


def coloured(shares):
    levels = (np.clip(shares, 0, 1) * 215 + 25).astype(np.uint8)
    return cv2.applyColorMap(levels, cv2.COLORMAP_TURBO).reshape(*levels.shape, 3)


def depth_strip(keyframe):
    grey, inverse_depth = mosaic(keyframe)
    depth = coloured(np.log(np.maximum(inverse_depth, 1e-3) * 8) / np.log(8))
    picture = np.where(inverse_depth[..., None] > 0, depth, grey[..., None] // 2)
    return cv2.resize(
        picture, None, fx=WIDTH / grey.shape[1], fy=WIDTH / grey.shape[1], interpolation=cv2.INTER_AREA
    )


def pixels(points):
    """As seen from obliquely above, with their distances."""
    x, y, z = (points - (0, 0, 0.9)).T
    along, up = 0.85 * (0.45 * x + 0.89 * y) - 0.53 * z + 15, 0.53 * (0.45 * x + 0.89 * y) + 0.85 * z
    u, v = WIDTH / 2 + 680 * (0.89 * x - 0.45 * y) / along, HEIGHT * 0.42 - 680 * up / along
    return np.column_stack([u, v]).astype(np.int32), along


def map_picture(points, path):
    picture = np.full((HEIGHT, WIDTH, 3), (17, 12, 9), np.uint8)
    points = points[points[:, 2] < CEILING_M]
    places, distances = pixels(points)
    order = np.argsort(-distances)
    order = order[((places[order] >= 0) & (places[order] < (WIDTH, HEIGHT))).all(axis=1)]
    picture[places[order, 1], places[order, 0]] = coloured(points[order, 2] / CEILING_M)
    line = pixels(path)[0]
    cv2.polylines(picture, [line], False, (255, 255, 255), 2)
    return cv2.circle(picture, line[-1].tolist(), 5, (162, 95, 255), -1)


def main():
    scene = make_scene("short", 0, FRAMES, rectified=True, scale=0.6, moving_object=False, pairs=3)
    slam = Slam(scene.rig, further_pairs=[(own.rig, own.T_first_left) for own in scene.further_pairs])
    pictures, path = [], []
    for index, (first, *further) in enumerate(zip(scene, *scene.further_pairs, strict=True)):
        for number, own in enumerate(further, 1):
            slam.add_pair(number, own.left, own.right, own.stamp_ns)
        path.append((scene.poses[0] @ slam.track(first.left, first.right, first.stamp_ns).T_odom_cam)[:3, 3])
        if index % STEP == 0:
            points = se3.transform(scene.poses[0], slam.graph.point_cloud(150_000).points)
            picture = np.vstack([map_picture(points, np.array(path)), depth_strip(slam.last_keyframe)])
            pictures.append(Image.fromarray(picture[..., ::-1].copy()))
    palette = pictures[-1].quantize(48)
    first, *later = (picture.quantize(palette=palette, dither=Image.Dither.NONE) for picture in pictures)
    first.save(
        Path(__file__).with_name("flight.gif"), save_all=True, append_images=later, duration=130, loop=0
    )


if __name__ == "__main__":
    main()
