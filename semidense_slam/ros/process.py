"""The main function of every executable."""

import contextlib
import faulthandler
import fcntl
import gc
import importlib.util
import logging
import os
import pkgutil
import shlex
import shutil
import signal
import sys
from collections.abc import Sequence
from importlib import metadata
from typing import Any, NoReturn

from semidense_slam.errors import SlamError
from semidense_slam.ros import heap
from semidense_slam.ros.settings import NODES
from semidense_slam.share import share_path

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_PROFILE_VARIABLES = ("FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE")
_SHARED_MEMORY_BYTES = 48 << 20  # the profile's segment and ports
_KILTED_RCLPY = 9  # its major version
_TEARDOWN_S = 2


def main(executable: str, arguments: Sequence[str] | None = None) -> NoReturn:
    """Run one of `NODES`, or with `composed` those that the arguments name, upstream first.

    Each of these may bring arguments of its own: `composed 'rectify --ros-args -r __ns:=/rear' pose_graph`.
    """
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_DFL)  # there is nothing to save yet, and a compiler cannot be asked
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle ones spin
    heap.tune()  # before any library starts a thread, which would get a heap of its own
    try:
        ros_start = arguments.index("--ros-args") if "--ros-args" in arguments else len(arguments)
        specs = [shlex.split(spec) for spec in arguments[:ros_start]]
        if executable != "composed":
            specs = [[executable]]
        if not specs or any(spec[0] not in NODES for spec in specs):
            raise SlamError(f"Name the nodes to run, of: {', '.join(NODES)}.")
        require_ros()
        classes = [pkgutil.resolve_name(NODES[spec[0]]) for spec in specs]
        for prepare in dict.fromkeys(node_class.prepare for node_class in classes):
            prepare()
        _tune_process()
        status = _spin(classes, [spec[1:] for spec in specs], arguments[ros_start:])
    except SlamError as error:
        _tell(f"error: {error}")
        status = 2
    sys.stdout.flush()
    os._exit(status)  # all is closed and saved; taking numba's objects apart would cost a second more


def require_ros() -> None:
    try:
        import rclpy  # noqa: F401
    except ImportError as error:
        raise SlamError(
            f"ROS 2 is missing ({error}). Source a ROS install, or run in the source folder: "
            'pip install ".[ros]"'
        ) from error
    if not importlib.util.find_spec("rclpy.event_handler"):
        raise SlamError(
            "This ROS 2 is Humble or older, and the nodes need Jazzy or newer. Run them in a Jazzy "
            "container, or record a bag and give it to `semidense-slam run`, which needs no ROS."
        )


def load_kernels(rectifier_only: bool = False) -> None:
    """Of the processes that start together, one compiles and the others wait for its cache."""
    from semidense_slam import warmup

    with open(warmup.__file__) as lock:

        def before_compiling(message: str) -> None:
            _tell(message)
            with contextlib.suppress(OSError):
                fcntl.flock(lock, fcntl.LOCK_EX)

        if rectifier_only:
            warmup.warm_up_rectifier(before_compiling)
        else:
            warmup.warm_up(before_compiling, everything=True)


def use_dds_profile() -> None:
    """Fast DDS loses most large images with its default shared-memory segment of 512 KiB."""
    if any(name in os.environ for name in _PROFILE_VARIABLES) or not os.path.isdir("/dev/shm"):
        return
    if os.environ.get("FASTDDS_BUILTIN_TRANSPORTS", "") not in ("", "DEFAULT"):
        return  # the profile's transports would replace those that the user chose
    free = shutil.disk_usage("/dev/shm").free
    if free < _SHARED_MEMORY_BYTES:
        _tell(
            f"warning: /dev/shm has {free >> 20} MiB free, but each process needs "
            f"{_SHARED_MEMORY_BYTES >> 20} MiB to pass images without loss. Enlarge it (Docker: "
            "--shm-size=1g or --ipc=host), or use composed:=true."
        )
        return
    # Kilted renamed the variable, and complains about the old name.
    os.environ[_PROFILE_VARIABLES[_is_before_kilted()]] = str(share_path("config", "fastdds.xml"))


def _is_before_kilted() -> bool:
    if distro := os.environ.get("ROS_DISTRO"):
        return distro < "kilted"
    try:  # the wheels on PyPI set no variable
        return int(metadata.version("rclpy").partition(".")[0]) < _KILTED_RCLPY
    except metadata.PackageNotFoundError:
        return False


def _tune_process() -> None:
    faulthandler.enable()  # a crash in native code, or the starter's SIGABRT, shows where each thread was
    use_dds_profile()
    # Odometry takes the GIL back after every kernel; by default a busy thread would keep it for 5 ms.
    sys.setswitchinterval(0.0002)


def _spin(classes: list[Any], own_arguments: list[list[str]], shared_arguments: list[str]) -> int:
    import rclpy
    from rclpy.executors import SingleThreadedExecutor
    from rclpy.signals import SignalHandlerOptions

    signals: list[int] = []
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda number, _: signals.append(number))
    try:
        # rclpy's own handlers would shut the context down under the threads that still publish.
        rclpy.init(args=shared_arguments, signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        raise SlamError(f"ROS refuses the arguments {shlex.join(shared_arguments)}: {error}") from error
    nodes: list[Any] = []
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(rclpy.try_shutdown)
        executor = SingleThreadedExecutor()
        try:
            for node_class, arguments in zip(classes, own_arguments, strict=True):
                nodes.append(node_class(cli_args=arguments, timer_host=nodes[0] if nodes else None))
                cleanup.callback(nodes[-1].destroy_node)
                executor.add_node(nodes[-1])
            logging.getLogger("semidense_slam").addHandler(_ToRosLog(nodes[0].get_logger()))
            gc.freeze()  # or each full collection walks numba's objects, for as long as several frames
            while not signals and all(node.exit_status is None for node in nodes):
                executor.spin_once(timeout_sec=0.2)
        finally:
            for node in nodes:
                node.is_open = False
            for node in nodes:
                node.close()
        status = max(node.exit_status or 0 for node in nodes)
        if not status:  # all is saved: if DDS hangs while it is taken down, the kernel ends the process
            signal.alarm(_TEARDOWN_S)
    return status


class _ToRosLog(logging.Handler):
    def __init__(self, logger: Any) -> None:
        super().__init__()
        self._logger = logger

    def emit(self, record: logging.LogRecord) -> None:
        if record.name != "semidense_slam.rectify":  # the nodes report that one, on /diagnostics too
            self._logger.warning(record.getMessage())


def _tell(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
