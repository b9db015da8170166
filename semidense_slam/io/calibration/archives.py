"""Calibrations inside archives, which are read in memory within limits, and never unpacked or unpickled."""

import tarfile
import zipfile
import zlib
from pathlib import Path, PurePosixPath

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.errors import SlamError
from semidense_slam.io.text import MAX_YAML_BYTES

MAX_ARRAY_BYTES = 2**29  # unpacked: two float32 tables of 32 megapixels
MAX_TAR_BYTES = 2**31  # the calibrator's archive holds its images too
MAX_TAR_MEMBERS = 10_000

TAR_SUFFIXES = (".tar", ".tar.gz", ".tgz")
# By preference: only the YAML files name the lens model.
_CALIBRATOR_FILES = (("left.yaml", "right.yaml"), ("ost.yaml",), ("ost.txt",))


def read_arrays(path: Path) -> dict[str, Array | None]:
    """Those of an `.npz`. None stands for a pickled one."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_ARRAY_BYTES:
                raise SlamError(f"The arrays unpack to over {MAX_ARRAY_BYTES >> 20} MiB. Write smaller ones.")
            return {name.removesuffix(".npy"): _plain_array(archive, name) for name in archive.namelist()}
    except (
        OSError,
        ValueError,
        EOFError,
        MemoryError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise SlamError(
            f"The file is no readable .npz archive of plain arrays ({error}). Write it again."
        ) from None


def _plain_array(archive: zipfile.ZipFile, name: str) -> Array | None:
    try:
        return np.lib.format.read_array(archive.open(name), allow_pickle=False)
    except ValueError as error:
        if "allow_pickle" in str(error):
            return None
        raise


def read_calibrator_files(path: Path) -> dict[str, bytes]:
    """The calibration in ROS's `calibrationdata.tar.gz`, by file name, the left camera's first."""
    wanted = {name for names in _CALIBRATOR_FILES for name in names}
    found: dict[str, bytes] = {}
    try:
        with tarfile.open(path) as archive:
            for count, member in enumerate(archive):
                if count >= MAX_TAR_MEMBERS or member.offset_data + member.size > MAX_TAR_BYTES:
                    raise SlamError(
                        f"The archive is over the limit of {MAX_TAR_MEMBERS} files or "
                        f"{MAX_TAR_BYTES >> 30} GiB. Unpack it, and give its ost.txt."
                    )
                name = PurePosixPath(member.name).name
                if name in wanted and member.isfile() and (file := archive.extractfile(member)):
                    if member.size > MAX_YAML_BYTES:
                        raise SlamError(f"Its {name} is over the limit of {MAX_YAML_BYTES >> 20} MiB.")
                    if name in found:
                        raise SlamError("The archive holds several calibrations. Unpack it, and give one.")
                    found[name] = file.read()
    except (OSError, EOFError, ValueError, tarfile.TarError, zlib.error) as error:
        cause = str(error).partition("\n")[0].rstrip(":")
        raise SlamError(f"The archive cannot be read ({cause}). Check that the copy is whole.") from None
    for names in _CALIBRATOR_FILES:
        if all(name in found for name in names):
            return {name: found[name] for name in names}
    raise SlamError(
        "The archive holds no ost.txt, as that of ROS's calibrator does. Unpack it, and give a file."
    )
