"""Serial and UDP ports that never block, and raise OSError when they fail.

pymavlink's own hide write errors, and wait on a full serial port while the poses behind it grow old.
"""

import os
import select
import socket
import termios
from typing import Any

import serial

from semidense_slam.autopilot.config import SerialAddress, UdpAddress

_READ_BYTES = 1 << 16
_MAX_BACKLOG_S = 0.03


class SerialPort:
    def __init__(self, address: SerialAddress) -> None:
        self._address = address
        self._serial: Any = None

    def open(self) -> None:
        try:
            self._serial = serial.Serial(self._address.device, self._address.baud, timeout=0, exclusive=True)
        except (ValueError, termios.error) as error:  # a rate that the hardware lacks, or a pulled plug
            raise OSError(str(error)) from error

    def close(self) -> None:
        if self._serial:
            self._serial.close()

    def read(self, timeout_s: float) -> bytes:
        is_ready = select.select([self._serial], [], [], timeout_s)[0]
        return self._serial.read(_READ_BYTES) if is_ready else b""

    def write(self, packet: bytes) -> None:
        """Raises BlockingIOError rather than queue a packet until it is stale."""
        if 10 * self._serial.out_waiting > _MAX_BACKLOG_S * self._address.baud:
            raise BlockingIOError
        if os.write(self._serial.fileno(), packet) < len(packet):
            raise BlockingIOError

    def answer_last_sender(self) -> None:
        """A cable has only one other end."""


class UdpPort:
    def __init__(self, address: UdpAddress) -> None:
        self._address = address
        self._socket: Any = None
        self._own_port = 0  # kept when reopening: PX4 goes on sending to the first one that it heard
        self._sender: Any = None
        self._receiver: Any = None

    def open(self) -> None:
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        place = self._address.host, self._address.port
        if self._address.listens:
            self._socket.bind(place)
        else:
            self._socket.bind(("", self._own_port))
            self._socket.connect(place)
            self._own_port, self._receiver = self._socket.getsockname()[1], self._socket.getpeername()

    def close(self) -> None:
        if self._socket:
            self._socket.close()

    def read(self, timeout_s: float) -> bytes:
        select.select([self._socket], [], [], timeout_s)
        try:
            data, self._sender = self._socket.recvfrom(_READ_BYTES)
        except (BlockingIOError, ConnectionRefusedError):  # the latter: nothing listens there yet
            return b""
        return data

    def write(self, packet: bytes) -> None:
        try:
            if self._receiver:
                self._socket.sendto(packet, self._receiver)
        except ConnectionRefusedError:
            pass

    def answer_last_sender(self) -> None:
        self._receiver = self._sender


def make_port(address: SerialAddress | UdpAddress) -> SerialPort | UdpPort:
    return SerialPort(address) if isinstance(address, SerialAddress) else UdpPort(address)
