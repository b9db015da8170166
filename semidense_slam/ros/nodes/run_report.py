"""What the pose graph node gathers for its diagnostics, and for the files of `out`."""

import importlib
import os
from itertools import count, takewhile
from pathlib import Path

from semidense_slam.arrays import Array
from semidense_slam.config import Config
from semidense_slam.findings import FindingLog
from semidense_slam.geometry.calibration import StereoCalibration
from semidense_slam.io import atomic, results
from semidense_slam.pipeline import Slam
from semidense_slam.ros.messages.keyframe_topics import Envelope
from semidense_slam.ros.meters import Stopwatch, recent_median
from semidense_slam.ros.nodes.live_map import LiveMap
from semidense_slam.ros.settings import DatasetSettings
from semidense_slam.timing import STAGES, new_timings
from semidense_slam.values import TrackedFrame


class RunReport:
    def __init__(self, out: str, dataset: DatasetSettings, config: Config) -> None:
        self._out = Path(os.path.expanduser(out)) if out else None
        self._title, self._truth = "", None
        self._calibrations: list[StereoCalibration] = []  # of a replay's input
        if self._out:
            atomic.ensure_writable(self._out)
            importlib.import_module("semidense_slam.evaluation.plots")  # after a signal there is no time
            if dataset.input:
                source = dataset.open()
                self._title, self._truth = source.name, source.truth
                if not config.rectify.online_extrinsics:  # whose part only the rectify node knows
                    self._calibrations = source.calibrations
        self.restart()

    def restart(self) -> None:
        self.is_final = False  # a replay has ended, and its results are written
        self.stopwatch = Stopwatch()  # of the graph
        self._times_ms = new_timings()
        self._findings = FindingLog()
        self._last_frame: TrackedFrame | None = None
        self._cpu_s: dict[str, float] = {}

    def add_stage(self, stage: str, envelope: Envelope) -> None:
        self.is_final = False
        self._times_ms[stage].append(envelope.elapsed_ms)
        self._cpu_s[stage] = envelope.cpu_s

    def add_frame(self, frame: TrackedFrame, envelope: Envelope) -> None:
        self.add_stage("tracking", envelope)
        self._findings.add(frame)
        self._last_frame = frame

    def recent_ms(self, slam: Slam | None) -> dict[str, float]:
        times_ms = slam.timings_ms if slam else self._times_ms
        return {f"{stage}_ms": recent_median(times_ms[stage]) for stage in STAGES[2:]}

    def write(self, live: LiveMap, stamps_ns: Array | None) -> str:
        """Write the files, if `out` asks for them, and return what to tell the user."""
        summary = ""
        if self._out and live.slam and live.last_keyframe:
            lines = results.summary_lines(
                results.write_results(self._out, self._results(live.slam, stamps_ns))
            )
            summary = "\n".join([f"The results are in {self._out}.", *lines])
        elif self._out:
            summary = f"No keyframe has arrived, so nothing is written to {self._out}."
        self.is_final = True
        return summary

    def _results(self, slam: Slam, stamps_ns: Array | None) -> results.Results:
        with self.stopwatch:
            slam.graph.finish()
        slam.timings_ms.update({stage: self._times_ms[stage] for stage in STAGES[:2]})  # of the other nodes
        centres = slam.whole_rig.centres
        seen = [
            StereoCalibration.from_rig(centres[n].stereo) for n in takewhile(centres.__contains__, count())
        ]
        skipped = 0 if stamps_ns is None else max(len(stamps_ns) - len(self._times_ms["tracking"]), 0)
        return results.Results(
            slam,
            self.stopwatch.cpu_s + sum(self._cpu_s.values()),
            self._findings.findings,
            self._calibrations or seen,
            stamps_ns,
            truth=self._truth,
            title=self._title,
            details={"skipped_frames": skipped},
            last_frame=self._last_frame,
        )
