"""Private: finds the launch and config files that ship with the package."""

from pathlib import Path

from semidense_slam.errors import SlamError


def share_path(*parts: str) -> Path:
    """For example `share_path("config", "mav.yaml")`, from a source tree, a wheel or a colcon install."""
    package = Path(__file__).resolve().parent
    if (package.parent / "package.xml").is_file():
        return package.parent.joinpath(*parts)
    for prefix in package.parents:
        share = prefix / "share" / "semidense_slam"
        if (share / "package.xml").is_file():
            return share.joinpath(*parts)
    raise SlamError(f"There is no folder share/semidense_slam above {package}. Install the package again.")
