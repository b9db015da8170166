"""The parameters of the `autopilot` node, and its address."""

import re
from dataclasses import dataclass, field

from semidense_slam.errors import SlamError
from semidense_slam.parameters import ParameterGroup, parameter

_DEFAULT_BAUD = 921_600


@dataclass(frozen=True)
class AutopilotConfig(ParameterGroup):
    address: str = parameter(
        "", "`/dev/PORT[:BAUD]`, `udpin:HOST:PORT` or `udpout:HOST:PORT`. Setting it starts the node."
    )
    system_id: int = parameter(0, "MAVLink system of the autopilot; 0 takes the first one heard.", 0, 255)
    rate_hz: float = parameter(40.0, "Rate of ODOMETRY, whatever the camera's.", 30.0, 50.0)
    max_age_s: float = parameter(
        0.25, "Age of its image beyond which a pose or cloud is not sent.", 0.02, 2.0
    )
    send_obstacles: bool = parameter(True, "Subscribe to `obstacles`, and send OBSTACLE_DISTANCE.")
    obstacle_range_m: float = parameter(5.0, "Largest distance in OBSTACLE_DISTANCE.", 0.5, 100.0)
    obstacle_band_m: float = parameter(
        0.5, "How far above or below the vehicle a point counts as in its way.", 0.05, 10.0
    )


@dataclass(frozen=True)
class AutopilotSettings(ParameterGroup):
    autopilot: AutopilotConfig = field(default_factory=AutopilotConfig)


@dataclass(frozen=True)
class SerialAddress:
    device: str
    baud: int


@dataclass(frozen=True)
class UdpAddress:
    host: str
    port: int
    listens: bool


def parse_address(text: str) -> SerialAddress | UdpAddress:
    """Also in pymavlink's spellings, `/dev/PORT,BAUD` and `udp:` for `udpin:`."""
    # The names under /dev/serial/by-path hold colons, but end in no such number.
    if serial := re.fullmatch(r"(/[^,]+?)(?:[:,]([1-9]\d{3,6}))?", text):
        return SerialAddress(serial[1], int(serial[2] or _DEFAULT_BAUD))
    if (udp := re.fullmatch(r"udp(in|out|):([\w.-]+):(\d+)", text, re.ASCII)) and 0 < int(udp[3]) < 2**16:
        return UdpAddress(udp[2], int(udp[3]), listens=udp[1] != "out")
    fault = f"'{text}' is no address of an autopilot" if text else "The autopilot has no address"
    raise SlamError(
        f"{fault}. Set autopilot.address to a serial port, as /dev/PORT or /dev/PORT:BAUD, to "
        "udpin:HOST:PORT to listen there, or to udpout:HOST:PORT to send there."
    )
