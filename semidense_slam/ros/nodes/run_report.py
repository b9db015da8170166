"""What the pose graph node gathers for its diagnostics, and for the files of `out`."""

import importlib
import os
from collections import deque
from pathlib import Path

from semidense_slam.arrays import Array
from semidense_slam.graph.keyframe_graph import GraphUpdate
from semidense_slam.io import atomic, results
from semidense_slam.ros.messages.keyframe_topics import Envelope
from semidense_slam.ros.meters import KEPT_TIMES, Stopwatch, recent_median
from semidense_slam.ros.nodes.live_map import LiveMap
from semidense_slam.ros.settings import DatasetSettings
from semidense_slam.timing import STAGES


class RunReport:
    def __init__(self, out: str, dataset: DatasetSettings) -> None:
        self._out = Path(os.path.expanduser(out)) if out else None
        self._title, self._truth = "", None
        if self._out:
            atomic.ensure_writable(self._out)
            importlib.import_module("semidense_slam.evaluation.plots")  # after a signal there is no time
            if dataset.input:
                source = dataset.open()
                self._title, self._truth = source.name, source.truth
        self.restart()

    def restart(self) -> None:
        self.is_final = False  # a replay has ended, and its results are written
        self.stopwatch = Stopwatch()  # of the graph
        self._times_ms = {stage: deque[float](maxlen=KEPT_TIMES) for stage in STAGES}
        self._cpu_s: dict[str, float] = {}

    def add_stage(self, stage: str, envelope: Envelope) -> None:
        self.is_final = False
        self._times_ms[stage].append(envelope.elapsed_ms)
        self._cpu_s[stage] = envelope.cpu_s

    def add_update(self, update: GraphUpdate) -> None:
        self._times_ms["constraint_search"].append(update.search_ms)
        self._times_ms["optimization"].append(update.optimization_ms)

    def recent_ms(self) -> dict[str, float]:
        return {f"{stage}_ms": recent_median(self._times_ms[stage]) for stage in STAGES[2:]}

    def write(self, live: LiveMap, stamps_ns: Array | None) -> str:
        """Write the files, if `out` asks for them, and return what to tell the user."""
        summary = ""
        if self._out and live.graph and live.rig and live.last_keyframe:
            with self.stopwatch:
                live.graph.finish()
            trajectory = results.optical_trajectory(live.graph, live.rig, stamps_ns)
            cpu_s = self.stopwatch.cpu_s + sum(self._cpu_s.values())
            skipped = max(len(trajectory.poses) - len(self._times_ms["tracking"]), 0) * (
                stamps_ns is not None
            )
            gathered = results.Results(
                live.rig,
                live.graph,
                trajectory,
                self._times_ms,
                cpu_s,
                live.last_keyframe,
                self._truth,
                self._title,
                {"skipped_frames": skipped},
            )
            lines = results.summary_lines(results.write_results(self._out, gathered))
            summary = "\n".join([f"The results are in {self._out}.", *lines])
        elif self._out:
            summary = f"No keyframe has arrived, so nothing is written to {self._out}."
        self.is_final = True
        return summary
