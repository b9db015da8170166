"""A MAVLink 2 connection to one autopilot, which reopens itself."""

import math
import time
from typing import Any

from pymavlink.dialects.v20 import common as mavlink

from semidense_slam.autopilot.config import parse_address
from semidense_slam.autopilot.ports import make_port

_SILENCE_S = 3.0  # three heartbeats
_RETRY_S = 0.5
_CONGESTION_SHOWN_S = 5.0


class Link:
    """For one thread. `system_id` 0 takes the first autopilot that sends a heartbeat."""

    def __init__(self, address: str, system_id: int) -> None:
        self.kind: int | None = None  # MAV_AUTOPILOT, once it has been heard
        self.dropped_packets = 0
        self._address = address
        self._port = make_port(parse_address(address))
        self._system_id = system_id
        self._component_id = 0
        self._codec = self._new_codec()
        self._is_open = False
        self._failure: str | None = None
        self._started_at = time.monotonic()
        self._opened_at = self._heard_at = self._failed_at = self._dropped_at = -math.inf

    @property
    def connected(self) -> bool:
        return time.monotonic() - self._heard_at < _SILENCE_S

    @property
    def problem(self) -> str | None:
        now = time.monotonic()
        if self._failure:
            return f"The link to the autopilot at {self._address} is down, and is retried: {self._failure}."
        if not self.connected and now - self._started_at > _SILENCE_S:
            return (
                f"No autopilot is heard at {self._address}. Check the cable, the baud rate or the port, "
                "autopilot.system_id, and that the autopilot speaks MAVLink there."
            )
        if now - self._dropped_at < _CONGESTION_SHOWN_S:
            return f"The link at {self._address} is too slow, so messages are dropped. Use 921600 baud."
        return None

    def receive(self, timeout_s: float) -> list[Any]:
        """The autopilot's messages. Those of ground stations and other vehicles are left out."""
        if not self._is_open and time.monotonic() - self._failed_at < _RETRY_S:
            time.sleep(timeout_s)
            return []
        if not self.connected and time.monotonic() - self._opened_at > _SILENCE_S:
            self.close()  # a port can die without an error, and its name lead to another
        try:
            if not self._is_open:
                self._opened_at = time.monotonic()
                self._port.open()
                self._is_open, self._failure, self._codec = True, None, self._new_codec()
            data = self._port.read(timeout_s)
        except OSError as error:
            self._fail(error)
            return []
        messages = [message for message in self._codec.parse_buffer(data) or () if self._accept(message)]
        if messages:
            self._heard_at = time.monotonic()
            self._port.answer_last_sender()
        return messages

    def send(self, message: Any) -> None:
        if not self._is_open:
            return
        try:
            self._codec.send(message)
        except BlockingIOError:
            self.dropped_packets += 1
            self._dropped_at = time.monotonic()
        except OSError as error:
            self._fail(error)

    def close(self) -> None:
        self._port.close()
        self._is_open = False

    def _fail(self, error: OSError) -> None:
        self.close()
        self._failure = error.strerror or str(error)
        self._failed_at, self._heard_at = time.monotonic(), -math.inf

    def _new_codec(self) -> Any:
        """We are a component of the autopilot's own system."""
        codec = mavlink.MAVLink(
            self._port, self._system_id or 1, mavlink.MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY
        )
        codec.robust_parsing = True
        return codec

    def _accept(self, message: Any) -> bool:
        system, component = message.get_srcSystem(), message.get_srcComponent()
        is_autopilot = (
            message.get_type() == "HEARTBEAT" and message.autopilot != mavlink.MAV_AUTOPILOT_INVALID
        )
        if self.kind is None and is_autopilot and message.type != mavlink.MAV_TYPE_GCS:
            if self._system_id not in (0, system):
                return False
            self.kind, self._system_id, self._component_id = message.autopilot, system, component
            self._codec.srcSystem = system
        return self.kind is not None and (system, component) == (self._system_id, self._component_id)
