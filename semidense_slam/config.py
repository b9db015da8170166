"""The tuning tree. Calibration is not part of it."""

from dataclasses import dataclass, field

from semidense_slam.graph.config import GraphConfig
from semidense_slam.mapping.config import MappingConfig
from semidense_slam.odometry.config import OdometryConfig
from semidense_slam.parameters import ParameterGroup, parameter
from semidense_slam.rectify.config import RectifyConfig

MODES = ("slam", "odometry", "features", "direct")


@dataclass(frozen=True)
class Config(ParameterGroup):
    mode: str = parameter(
        "slam",
        "`slam` is the whole method, `odometry` closes no loops, `features` and `direct` use only that half.",
        choices=MODES,
    )
    rectify: RectifyConfig = field(default_factory=RectifyConfig)
    odometry: OdometryConfig = field(default_factory=OdometryConfig)
    mapping: MappingConfig = field(default_factory=MappingConfig)
    graph: GraphConfig = field(default_factory=GraphConfig)

    @property
    def self_calibrates(self) -> bool:
        """Private. The estimate comes from the patch tracks."""
        return self.odometry.self_calibration and self.odometry.patch_tracks and self.mode != "direct"
