import contextlib
import os
import socket
from types import SimpleNamespace

import pytest
from pymavlink.dialects.v20 import common as mavlink

from semidense_slam import SlamError
from semidense_slam.autopilot import messages
from semidense_slam.autopilot.config import SerialAddress, UdpAddress, parse_address
from semidense_slam.autopilot.link import Link
from semidense_slam.autopilot.timesync import ClockOffset
from semidense_slam.ros.launching.plan import make_plan

BY_PATH = "/dev/serial/by-path/pci-0000:00:14.0-usb-0:1:1.0"
CAMERAS = {"camera.pair1.left": "1", "camera.pair1.right": "2", "calib": "rig.yaml"}
PATIENCE_S = 60


def heartbeat(system, autopilot=mavlink.MAV_AUTOPILOT_PX4):
    return mavlink.MAVLink_heartbeat_message(2, autopilot, 0, 0, 3, 3).pack(mavlink.MAVLink(None, system, 1))


def udp_socket():
    result = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    result.bind(("127.0.0.1", 0))
    result.settimeout(PATIENCE_S)
    return result


def test_addresses():
    assert parse_address("/dev/ttyTHS1:460800") == SerialAddress("/dev/ttyTHS1", 460800)
    assert parse_address(BY_PATH) == SerialAddress(BY_PATH, 921600)
    assert parse_address("udpout:127.0.0.1:14580") == UdpAddress("127.0.0.1", 14580, listens=False)
    for text in (
        "",
        "ttyS0",
        "/dev/ttyS0,fast",
        "udpin:14540",
        "udpin:127.0.0.1:70000",
        "tcp:127.0.0.1:5760",
    ):
        with pytest.raises(SlamError, match=r"no address.*udpin:HOST:PORT"):
            parse_address(text)


@pytest.mark.parametrize(("graph", "given"), [("slam", {}), ("mav", CAMERAS)])
def test_only_an_address_starts_the_node(graph, given):
    assert "autopilot" not in [process.executable for process in make_plan(graph, given).processes]
    for name in ("autopilot", "autopilot.address"):
        process = make_plan(graph, given | {name: "/dev/ttyS9"}).processes[-1]
        assert (
            process.executable == "autopilot" and 'autopilot.address:="/dev/ttyS9"' in process.ros_arguments
        )
    with pytest.raises(SlamError, match="'true' is no address"):
        make_plan(graph, given | {"autopilot": "true"})


def test_a_listening_link_answers_its_own_autopilot_only():
    with udp_socket() as free:
        place = free.getsockname()
    with (
        contextlib.closing(Link(f"udpin:127.0.0.1:{place[1]}", 7)) as link,
        udp_socket() as ours,
        udp_socket() as other,
    ):
        link.receive(0)
        for packet in (b"noise", heartbeat(7, mavlink.MAV_AUTOPILOT_INVALID), heartbeat(8)):
            other.sendto(packet, place)
            assert link.receive(PATIENCE_S) == [] and not link.connected
        ours.sendto(heartbeat(7), place)
        other.sendto(heartbeat(8), place)
        assert [len(link.receive(PATIENCE_S)) for _ in range(2)] == [1, 0] and link.connected
        link.send(messages.heartbeat(True))
        (answer,) = mavlink.MAVLink(None).parse_buffer(ours.recv(1000))
        assert (answer.get_srcSystem(), answer.get_srcComponent()) == (7, 197)


def test_a_silent_link_is_reopened_from_the_same_port(monkeypatch):
    now = SimpleNamespace(seconds=0)
    monkeypatch.setattr("semidense_slam.autopilot.link.time", SimpleNamespace(monotonic=lambda: now.seconds))
    with (
        udp_socket() as peer,
        contextlib.closing(Link(f"udpout:127.0.0.1:{peer.getsockname()[1]}", 0)) as link,
    ):
        sockets, senders = [], set()
        for now.seconds in (0, 2, 4):
            link.receive(0)
            link.send(messages.heartbeat(True))
            sockets.append(link._port._socket)
            senders.add(peer.recvfrom(1000)[1])
        assert sockets[0] is sockets[1] is not sockets[2] and len(senders) == 1
        assert "No autopilot is heard" in link.problem


def test_a_missing_port_is_named_and_a_full_one_drops_rather_than_waits(tmp_path):
    link = Link(str(tmp_path / "absent"), 0)
    assert link.receive(0) == [] and "absent is down" in link.problem and "No such file" in link.problem
    master, slave = os.openpty()
    with open(master), open(slave), contextlib.closing(Link(os.ttyname(slave), 0)) as link:
        link.receive(0)
        for _ in range(10_000):
            link.send(messages.heartbeat(True))
        assert link.dropped_packets > 0 and link.problem


def test_slow_answers_do_not_shift_the_clock():
    clock, offset_ns = ClockOffset(), 5 * 10**9
    for index in range(40):
        asked_ns, delay_ns = 10**10 + index * 10**8, 1_000_000 if index % 10 == 3 else 60_000_000
        clock.ask(asked_ns)
        clock.answer(asked_ns, asked_ns + 1_000_000 - offset_ns, asked_ns + 1_000_000 + delay_ns)
    assert abs(clock.offset_ns - offset_ns) < 500_000
