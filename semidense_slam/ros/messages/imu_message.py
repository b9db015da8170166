"""sensor_msgs/Imu, read from its CDR bytes which is much faster than having rclpy build the message."""

import struct

_HEADER_BYTES = 4  # the encapsulation; bit 0 of its second byte says little-endian
_READINGS = "3d72x3d72x"  # after the orientation; each of the three has a covariance


def imu_fields(serialized: bytes) -> tuple[int, str, list[float]]:
    """The stamp in nanoseconds, the frame, and the angular velocity followed by the acceleration."""
    order, is_version_2 = "<" if serialized[1] & 1 else ">", serialized[1] > 3
    seconds, nanoseconds, length = struct.unpack_from(order + "iII", serialized, _HEADER_BYTES)
    frame_id = serialized[_HEADER_BYTES + 12 : _HEADER_BYTES + 11 + length].decode(errors="replace")
    end = 12 + length
    orientation = _HEADER_BYTES + end + -end % (4 if is_version_2 else 8)
    readings = struct.unpack_from(order + _READINGS, serialized, orientation + 13 * 8)
    return seconds * 10**9 + nanoseconds, frame_id, list(readings)
