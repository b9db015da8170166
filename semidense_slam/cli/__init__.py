"""Private: the `semidense-slam` command. Each subcommand is a module with `add_arguments` and `main`."""

import argparse
import difflib
import importlib
import io
import logging
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from semidense_slam.errors import SlamError

# Only the chosen command's module is imported, so that none waits for another's libraries.
COMMANDS = {
    "demo": "render a short flight with a loop, run on it, and print the error and speed",
    "run": "run SLAM on a dataset folder, a bag or a video",
    "evaluate": "compare a trajectory with the truth",
    "simulate": "write a rendered sequence in the EuRoC layout",
    "launch": "start a graph of ROS nodes where `ros2 launch` is not installed",
    "convert": "write a dataset folder as a ROS 2 bag",
    "export": "write a saved map as a cloud, as Nav2's map files or as an OctoMap",
    "salvage": "save what can be read of a damaged map into a new file",
    "calibration": "show what a calibration holds, and check it on a pair of images",
    "tables": "write the look-up tables that rectify a calibration",
    "compile": "compile all kernels now, ahead of a flight",
    "build-tf": "generate tf2_msgs for a ROS 2 that was installed with pip",
}
USER_ERROR = 2
INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before NumPy loads: its idle threads spin
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a path need not fit the terminal's encoding
    arguments = list(sys.argv[1:] if argv is None else argv)
    log, notices = logging.getLogger("semidense_slam"), _NoticeHandler()
    log.addHandler(notices)
    try:
        args = _parser(arguments[0] if arguments else "").parse_args(arguments or ["--help"])
        return args.main(args)
    except BrokenPipeError:  # as in `… | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except SlamError as error:
        print(f"error: {error}", file=sys.stderr)
        return USER_ERROR
    except OSError as error:
        if error.filename is None:
            raise
        print(f"error: {error.filename}: {error.strerror}. Check the path and its rights.", file=sys.stderr)
        return USER_ERROR
    except KeyboardInterrupt:
        return INTERRUPTED
    finally:
        log.removeHandler(notices)


def _parser(chosen: str) -> argparse.ArgumentParser:
    if chosen and not chosen.startswith("-") and chosen not in COMMANDS:
        nearest = difflib.get_close_matches(chosen, COMMANDS, 1)
        remedy = f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from {', '.join(COMMANDS)}."
        raise SlamError(f"There is no command '{chosen}'. {remedy}")
    parser = _Parser(prog="semidense-slam", description="Real-time semi-dense stereo SLAM.")
    if chosen == "--version":
        from importlib.metadata import version

        parser.add_argument("--version", action="version", version=version("semidense-slam"))
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, job in COMMANDS.items():
        command = commands.add_parser(name, help=job, description=f"{job[0].upper()}{job[1:]}.")
        if name == chosen:
            module = importlib.import_module(f"{__name__}.{name.replace('-', '_')}")
            module.add_arguments(command)
            command.set_defaults(main=module.main)
    return parser


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise SlamError(f"{message}. See '{self.prog} --help'.")


class _NoticeHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        tqdm.write(f"notice: {record.getMessage()}", file=sys.stderr)  # above a progress bar, not through it
