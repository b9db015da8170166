"""Errors against the truth as the fields of a report and as lines to print."""

from collections.abc import Mapping
from typing import Any

from semidense_slam.evaluation.metrics import AbsoluteError, kitti_drift


def error_fields(error: AbsoluteError) -> dict[str, Any]:
    fields = {
        "ate_rmse_m": error.rmse_m,
        "ate_median_m": error.median_m,
        "ate_max_m": error.max_m,
        "compared_frames": len(error.errors_m),
        "path_length_m": error.path_length_m,
    }
    if drift := kitti_drift(error.estimate, error.truth):
        fields["drift_percent"] = drift.translation_percent
        fields["drift_deg_per_100m"] = drift.rotation_deg_per_100m
    return fields


def error_lines(fields: Mapping[str, Any]) -> list[str]:
    lines = [
        "ATE       RMSE {ate_rmse_m:.4f} m, median {ate_median_m:.4f} m, max {ate_max_m:.4f} m "
        "({compared_frames} poses over {path_length_m:.1f} m)".format(**fields)
    ]
    if "drift_percent" in fields:
        lines.append("Drift     {drift_percent:.3f} %, {drift_deg_per_100m:.3f}° in 100 m".format(**fields))
    return lines
