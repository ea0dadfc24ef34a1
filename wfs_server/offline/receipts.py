"""What an output of `process --each` was made from. It is kept in the output itself, so the two cannot part."""

import functools
import hashlib
import json
import warnings
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits

from wfs_server import __version__
from wfs_server.config.matrix import read_interaction, read_matrix
from wfs_server.errors import InputError
from wfs_server.files.calibrations import CalibrationFolder
from wfs_server.files.contents import reading
from wfs_server.files.listing import expand
from wfs_server.offline.job import Job
from wfs_server.offline.summary import Summary

_EXTENSION = "WFS_RECEIPT"
_PACKAGE = Path(__file__).parents[1]
_SAMPLED_BYTES = 1 << 16
"""So much of each end of a file is compared. Reading all of it would take as long as measuring it."""


@dataclass(frozen=True, kw_only=True)
class Receipt:
    input: str
    """Its absolute path."""
    input_mark: str
    settings_mark: str
    summary: Summary


def digest_of_file(path: Path) -> str:
    """It changes with the file's size, its time of modification, and the bytes at either end."""
    with reading(path):
        status = path.stat()
        if not path.is_file():
            raise InputError(f"{path}: it is not a plain file.", "Give a file of frames.")
        digest = hashlib.sha256(f"{status.st_size} {status.st_mtime_ns}".encode())
        with path.open("rb") as file:
            for start in (0, max(status.st_size - _SAMPLED_BYTES, 0)):
                file.seek(start)
                digest.update(file.read(_SAMPLED_BYTES))
    return digest.hexdigest()


@functools.cache
def digest_of_code(package: Path = _PACKAGE) -> str:
    """It changes with any Python source, also between two versions. The compiled kernels differ from host to host."""
    digest = hashlib.sha256()
    for source in sorted(package.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def digest_of_settings(job: Job) -> str:
    """It changes with all that shapes an output, apart from the frames."""
    calibration = CalibrationFolder(job.config).latest()
    detector = [[digest_of_file(path) for path in expand([name])] if name else None for name in (job.dark, job.flat)]
    tables = job.config.daemon_tables()
    del tables["camera"]["hdu"]  # Only the live source reads it.
    settings = [__version__, digest_of_code(), tables, job.hdu, detector, calibration.name]
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True, default=str).encode())
    for kind in calibration.kinds:
        digest.update(kind.encode() + np.asarray(getattr(calibration, kind)).tobytes())
    if job.config.modes.matrix:
        digest.update(read_matrix(job.config).tobytes())
    if (interaction := read_interaction(job.config)) is not None:
        digest.update(interaction.tobytes())
    return digest.hexdigest()


def append_receipt(output: Path, receipt: Receipt) -> None:
    text = json.dumps(asdict(receipt) | {"summary": receipt.summary.as_json()})
    table = fits.BinTableHDU.from_columns([fits.Column("JSON", f"{len(text)}A", array=[text])], name=_EXTENSION)
    fits.append(output, table.data, table.header, verify=False)


def read_receipt(output: Path) -> Receipt | None:
    """None if the file has none. It comes last, so a file that is cut short has none."""
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(output, memmap=False) as hdus:
            fields = json.loads(hdus[_EXTENSION].data["JSON"][0])
        limits = fields["summary"]["range"]
        return Receipt(**fields | {"summary": Summary(**fields["summary"] | {"range": limits and tuple(limits)})})
    except (OSError, ValueError, TypeError, LookupError, fits.VerifyError):
        return None
