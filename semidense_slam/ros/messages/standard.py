"""Arrays and poses to standard messages and back."""

from functools import lru_cache
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, PoseStamped, Quaternion, TransformStamped
from sensor_msgs.msg import CameraInfo, Image, PointCloud2, PointField
from std_msgs.msg import Header

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.io.encodings import image_fields

_FIELD_TYPES = ("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8")  # PointField's datatypes 1 to 8


def time_message(stamp_ns: int) -> Time:
    sec, nanosec = divmod(int(stamp_ns), 10**9)
    return Time(sec=sec, nanosec=nanosec)


def header(stamp_ns: int, frame_id: str) -> Header:
    return Header(stamp=time_message(stamp_ns), frame_id=frame_id)


def filled(message: Any, array: Array) -> Any:
    """Assigning an array to `data` would convert it element by element, which takes 1000 times as long."""
    message.data.frombytes(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return message


def image_message(image: Array, stamped: Header) -> Image:
    """Grey of 8 or 16 bits, or BGR of 8."""
    if image.ndim == 3:
        height, width, _ = image.shape
        fields = {"height": height, "width": width, "encoding": "bgr8", "step": 3 * width}
    else:
        fields = image_fields(image)
    return filled(Image(header=stamped, **fields), image)


def restamped(info: CameraInfo, stamp_ns: int) -> CameraInfo:
    fields = {name: getattr(info, name) for name in info.get_fields_and_field_types()}
    return CameraInfo(**fields | {"header": header(stamp_ns, info.header.frame_id)})


def table_message(table: Array, stamped: Header) -> PointCloud2:
    """A structured array, with a field for each column. Types that PointField lacks go as their bytes."""
    size = {"width": len(table), "point_step": table.itemsize, "row_step": table.nbytes}
    return filled(
        PointCloud2(header=stamped, height=1, fields=[*_fields(table.dtype)], is_dense=True, **size), table
    )


@lru_cache(maxsize=32)
def _fields(dtype: np.dtype) -> tuple[PointField, ...]:
    fields = []
    for name in dtype.names or ():
        kind, offset = dtype.fields[name][:2]  # type: ignore[index]
        code = kind.base.str[1:] if kind.base.str[1:] in _FIELD_TYPES else "u1"
        count = kind.itemsize // int(code[1])
        fields.append(
            PointField(name=name, offset=offset, datatype=_FIELD_TYPES.index(code) + 1, count=count)
        )
    return tuple(fields)


def table_from_message(message: PointCloud2, dtype: np.dtype | None = None) -> Array:
    """The rows, in the message's memory. With `dtype`, the message must have been made from that type."""
    names = tuple(field.name for field in message.fields)
    if dtype is None:
        formats = [
            (_FIELD_TYPES[field.datatype - 1], (field.count,) if field.count > 1 else ())
            for field in message.fields
        ]
        offsets = [field.offset for field in message.fields]
        layout: Any = {"names": names, "formats": formats, "offsets": offsets, "itemsize": message.point_step}
        dtype = np.dtype(layout)
    elif (names, message.point_step) != (dtype.names, dtype.itemsize):
        raise ValueError(f"its fields are {names}, not {dtype.names}")
    return np.frombuffer(message.data, dtype)


def cloud_message(points: Array, intensities: Array, stamped: Header) -> PointCloud2:
    rows = np.empty((len(points), 4), np.float32)
    rows[:, :3], rows[:, 3] = points, intensities
    return table_message(rows.view([(name, "f4") for name in ("x", "y", "z", "intensity")]).ravel(), stamped)


def point(xyz: Array) -> Point:
    x, y, z = xyz.tolist()
    return Point(x=x, y=y, z=z)


def set_vector(vector: Any, xyz: Array) -> None:
    vector.x, vector.y, vector.z = xyz.tolist()


def _set_motion(translation: Any, rotation: Quaternion, T: Pose) -> None:
    set_vector(translation, T[:3, 3])
    rotation.x, rotation.y, rotation.z, rotation.w = se3.to_quaternion(T).tolist()


def set_pose(pose: Any, T: Pose) -> None:
    _set_motion(pose.position, pose.orientation, T)


def pose_message(T: Pose, stamped: Header) -> PoseStamped:
    message = PoseStamped(header=stamped)
    set_pose(message.pose, T)
    return message


def transform_message(T_parent_child: Pose, stamped: Header, child: str) -> TransformStamped:
    message = TransformStamped(header=stamped, child_frame_id=child)
    _set_motion(message.transform.translation, message.transform.rotation, T_parent_child)
    return message


def pose_from_parts(translation: Any, rotation: Quaternion) -> Pose:
    return se3.from_quaternion(
        np.array([rotation.x, rotation.y, rotation.z, rotation.w]),
        np.array([translation.x, translation.y, translation.z]),
    )
