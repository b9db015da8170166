"""From a source to the files of `--out`: the body of `run`, for `demo` and benchmarks too."""

import logging
import signal
import sys
import threading
import time
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from semidense_slam.config import Config
from semidense_slam.errors import SlamError
from semidense_slam.findings import FindingLog
from semidense_slam.io.atomic import ensure_writable
from semidense_slam.io.imu import ImuFeed
from semidense_slam.io.map_file import MapFile
from semidense_slam.io.masks import read_masks
from semidense_slam.io.prefetch import Prefetcher
from semidense_slam.io.results import Results, summary_lines, write_results
from semidense_slam.io.sources import Source
from semidense_slam.io.trajectories import DEFAULT_PERIOD_NS
from semidense_slam.pipeline import Slam
from semidense_slam.rectify.rig_rectifier import RigRectifier
from semidense_slam.runner import Runner
from semidense_slam.values import Keyframe, RigFrame, TrackedFrame
from semidense_slam.warmup import warm_up

_log = logging.getLogger(__name__)

OnFrame = Callable[[Slam, RigFrame, TrackedFrame], None]
OnKeyframe = Callable[[Slam, Keyframe], None]


def run_source(
    source: Source,
    config: Config,
    out: Path,
    map_path: Path | None = None,
    localize: bool = False,
    on_frame: OnFrame | None = None,
    on_keyframe: OnKeyframe | None = None,
    on_end: Callable[[Slam], None] | None = None,
) -> dict[str, Any]:
    """Run, write the results and return the report. A signal or a fault ends the run early, with results.

    `on_frame` gets each rectified frame. `on_keyframe` is called on the graph's thread. `on_end` sees
    the final map.
    """
    ensure_writable(out)
    masks = [read_masks(config.rectify, pair, own) for pair, own in enumerate(source.calibrations)]
    rectifier = RigRectifier(source.calibrations, config.rectify, config.self_calibrates, masks)
    with MapFile(map_path, read_only=localize) as store:
        imu = source.imu if config.odometry.use_imu else None
        slam = Slam(rectifier.rig, config, store, localize, imu=imu)
        warm_up(lambda notice: print(notice, file=sys.stderr, flush=True), with_imu=bool(imu))
        rectifier.pairs[0].warm_up()
        feed = ImuFeed(source.imu_samples, imu.time_offset_s) if imu and source.imu_samples else None
        run = _Run(source, rectifier, slam, feed)
        with _catching_signals(run.signals):
            try:
                run.track(on_frame, on_keyframe)
            except _UnfitInputError:
                raise
            except Exception:
                if len(run.input_ns) > run.skipped:
                    write_results(out, run.results(config, localize, complete=False))
                    _log.warning("The results up to pair %d are in %s.", len(run.input_ns) - 1, out)
                raise
            report = write_results(out, run.results(config, localize, complete=not run.signals))
        if on_end:
            on_end(slam)
        return report


def conclude(report: dict[str, Any], out: Path) -> int:
    """Print a run's summary, and return its exit status."""
    if report.get("localized") is False:
        _log.warning(
            "The place was never recognised, so the poses are not in the map's frame. Check the map."
        )
    elif report["segments"] > 1:
        _log.warning(
            "The map is in %d segments that no revisit has joined, so their places relative to each other "
            "are guesses.",
            report["segments"],
        )
    if report["tracked_frames"] < report["frames"] / 2:
        _log.warning(
            "Most frames were not tracked. Look at the images' exposure and texture, and check the "
            "calibration with 'semidense-slam calibration FILE… --images LEFT RIGHT'."
        )
    print(*summary_lines(report), f"Results   {out} (see overview.png)", sep="\n")
    return 128 + report["signal"] if report["signal"] else 0


class _UnfitInputError(SlamError):
    """The images do not fit the calibration. Whatever was tracked is not worth an earlier run's results."""


@dataclass
class _Run:
    source: Source
    rectifier: RigRectifier
    slam: Slam
    feed: ImuFeed | None
    input_ns: list[int] = field(default_factory=list)
    steady_ns: list[int] = field(default_factory=list)  # the same, made to increase, as the stages need
    signals: list[int] = field(default_factory=list)
    skipped: int = 0
    cpu_seconds: float = 0.0  # without reading and rectification, as the nodes count it
    rectify_seconds: float = 0.0
    findings: FindingLog = field(default_factory=FindingLog)
    last_frame: TrackedFrame | None = None

    def track(self, on_frame: OnFrame | None, on_keyframe: OnKeyframe | None) -> None:
        start = time.process_time()
        frames = Prefetcher(self.source.read_rig())
        progress = tqdm(
            total=len(self.source) or None, unit=" pairs", disable=None, leave=False, dynamic_ncols=True
        )
        runner = Runner(self.slam, on_keyframe and (lambda keyframe: on_keyframe(self.slam, keyframe)))
        try:
            with progress, frames, runner:
                for stamp_ns, raw in frames:
                    self._note(stamp_ns)
                    if raw is None:
                        self.skipped += 1
                    else:
                        frame = self._rectified(raw.delayed(self.steady_ns[-1] - stamp_ns))
                        tracked = runner.track(frame)
                        self._observe(tracked)
                        if on_frame:
                            on_frame(self.slam, frame, tracked)
                    progress.update()
                    if self.signals:
                        _log.warning(
                            "Interrupted. Writing the results so far; interrupt again to give them up."
                        )
                        break
        finally:
            for finding in self.findings.unannounced():
                _log.warning(finding.message)
            self.cpu_seconds = time.process_time() - start - frames.cpu_seconds - self.rectify_seconds

    def results(self, config: Config, localize: bool, complete: bool) -> Results:
        processed = len(self.input_ns) - self.skipped
        details = {
            "rectify_ms_per_frame": round(1e3 * self.rectify_seconds / max(processed, 1), 3),
            "skipped_frames": self.skipped,
            "unpaired_images": sum(own.unpaired() for own in (self.source, *self.source.further_pairs)),
            **({"localized": self.slam.graph.localized} if localize else {}),
            "complete": complete,
            "signal": self.signals[0] if self.signals else 0,
            "input": self.source.name,
            "parameters": {entry.name: entry.value for entry in config.parameters()},
        }
        return Results(
            self.slam,
            self.cpu_seconds,
            self.findings.findings,
            [pair.current_calibration() for pair in self.rectifier.pairs],
            np.array(self.steady_ns, np.int64),
            np.array(self.input_ns, np.int64),
            self.source.truth,
            self.source.name,
            details,
            self.last_frame,
        )

    def _observe(self, frame: TrackedFrame) -> None:
        self.last_frame = frame
        for finding in self.findings.add(frame):
            _log.warning("From pair %d: %s", bisect_left(self.steady_ns, finding.first_ns), finding.message)

    def _note(self, stamp_ns: int) -> None:
        steady = self.steady_ns
        step_ns = stamp_ns - self.input_ns[-1] if steady else 1
        if step_ns <= 0:
            if steady[-1] == self.input_ns[-1]:
                _log.warning(
                    "Time goes back by %.3f s at pair %d. Tracking goes on.", -step_ns / 1e9, len(steady)
                )
            step_ns = steady[-1] - steady[-2] if len(steady) > 1 else DEFAULT_PERIOD_NS
        steady.append(steady[-1] + step_ns if steady else stamp_ns)
        self.input_ns.append(stamp_ns)
        for _, sample_ns, rate, force in self.feed.before(stamp_ns) if self.feed else ():
            self.slam.add_imu(rate, force, sample_ns + steady[-1] - stamp_ns)

    def _rectified(self, frame: RigFrame) -> RigFrame:
        start = time.thread_time()
        try:
            return self.rectifier.rectify(frame)
        except SlamError as error:
            raise _UnfitInputError(f"{self.source.name}: {error}") from None
        finally:
            self.rectify_seconds += time.thread_time() - start


@contextmanager
def _catching_signals(caught: list[int]) -> Iterator[None]:
    """Note SIGINT and SIGTERM, to stop between two frames. One more, a second or more later, ends at once."""
    first_s = 0.0

    def note(number: int, _: object) -> None:
        nonlocal first_s
        first_s = first_s or time.monotonic()
        caught.append(number)
        if time.monotonic() - first_s > 1:  # `timeout` and others signal the process and then its group
            raise KeyboardInterrupt

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    handlers = {number: signal.signal(number, note) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
