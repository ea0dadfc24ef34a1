"""AOT files of any length in constant memory.

aotpy writes a file of one frame. That is the template: the headers of its growing parts are corrected for the real
count, and the frames are written into the room that this leaves.
"""

import io
import json
import math
import os
import struct
import warnings
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import aotpy
import numpy as np
from astropy.io import fits
from astropy.table import Table

from wfs_server import __version__
from wfs_server.telemetry.rows import UNITS, region_name, table_dtype

FORMAT_VERSION = 1
_BLOCK, _CARD = 2880, 80
_TIME_UID = "FRAMES"


def table_hdu(name: str, data: np.ndarray | Table) -> fits.BinTableHDU:
    """One of our own tables, with the unit of each column."""
    hdu = fits.BinTableHDU(data, name=name)
    for column in hdu.columns:
        if column.name in UNITS:
            column.unit = UNITS[column.name]
    return hdu


def _ascii(value: Any) -> Any:
    """A FITS header holds only ASCII, and a calibration's name may hold more."""
    return value.encode("ascii", "backslashreplace").decode() if isinstance(value, str) else value


def _algorithm(sensor: Mapping[str, Any]) -> str:
    if "mismatch" not in sensor:
        return "UNKNOWN"
    return f"{sensor['mismatch']} {sensor['subpixel']}{' refined' * sensor['refine']}".upper()


def _regions(sensor: Mapping[str, Any]) -> list[list[float]]:
    """An older daemon's settings name none."""
    return list(sensor.get("regions", [[0.0, 0.0]]))


def _sensors(windows: int, sensor: Mapping[str, Any], time: aotpy.Time) -> list[aotpy.ShackHartmann]:
    """One for each region, with a source in its direction. The detector's x stands for azimuth, and y for elevation."""
    regions, degrees, found = _regions(sensor), sensor["plate_scale"] / 3600, []
    count = windows // len(regions)
    camera = aotpy.Detector(uid="CAMERA", pixel_scale=np.radians(degrees))
    for number, (x, y) in enumerate(regions):
        names = [region_name(name, number, len(regions)) for name in ("WFS", "SUN", "TILTS", "INTENSITIES")]
        uid, sun, tilts, light = names
        offsets = {} if regions == [[0, 0]] else {"azimuth_offset": x * degrees, "elevation_offset": y * degrees}
        region = aotpy.ShackHartmann(
            uid=uid,
            source=aotpy.NaturalGuideStar(uid=sun, **offsets),
            n_valid_subapertures=count,
            measurements=aotpy.Image(tilts, np.zeros((1, 2, count), "f4"), unit="arcsec", time=time),
            subaperture_intensities=aotpy.Image(light, np.zeros((1, count), "f4"), unit="adu", time=time),
            subaperture_size=float(sensor["window"]),
            centroiding_algorithm=_algorithm(sensor),
            detector=camera,
        )
        found.append(region)
    return found


def _modes(count: int, settings: Mapping[str, Any], time: aotpy.Time) -> aotpy.Image:
    """Only its maker knows the unit of a matrix's product."""
    zernike = settings.get("modes", {}).get("zernike")
    basis = aotpy.Metadatum("BASIS", "ZERNIKE", "Noll's, from 2, rms of wavefront")
    if not zernike:
        basis = aotpy.Metadatum("BASIS", "MATRIX", "modes.matrix times the tilts in arcsec")
    return aotpy.Image("MODES", np.zeros((1, count), "f4"), unit="um" if zernike else None, time=time, metadata=[basis])


def _system(windows: int, modes: int, settings: Mapping[str, Any], cards: Mapping[str, str]) -> aotpy.AOSystem:
    time = aotpy.Time(uid=_TIME_UID, timestamps=[0.0], frame_numbers=[0])
    sensors = _sensors(windows, settings["sensor"], time)
    telescope = aotpy.MainTelescope(uid="TELESCOPE")
    # AOT expects a corrector and a loop. The sensor sees neither, so these are empty and named for that.
    corrector = aotpy.DeformableMirror(uid="CORRECTOR NOT RECORDED", telescope=telescope, n_valid_actuators=0)
    loop = aotpy.ControlLoop(uid="LOOP NOT RECORDED", input_sensor=sensors[0], commanded_corrector=corrector)
    loop.modal_coefficients = _modes(modes, settings, time) if modes else None
    own = {"WFSREC": FORMAT_VERSION, "CREATOR": f"wfs-server {__version__}", **cards}
    return aotpy.AOSystem(
        ao_mode="SCAO" if len(sensors) == 1 else "GLAO",
        main_telescope=telescope,
        sources=[sensor.source for sensor in sensors],
        wavefront_sensors=sensors,
        wavefront_correctors=[corrector],
        loops=[loop],
        metadata=[aotpy.Metadatum(key, _ascii(value)) for key, value in own.items()],
    )


class _Hdu(NamedTuple):
    name: str
    header: str
    data: bytes
    growing_axis: str | None
    """The keyword that counts the frames."""

    def header_with(self, values: Mapping[str, int | str]) -> bytes:
        """Card by card, because astropy takes milliseconds to copy a header, and a recorder makes many files."""
        cards = (self.header[at : at + _CARD] for at in range(0, len(self.header), _CARD))
        return "".join(
            fits.Card(key, values[key]).image if (key := card[:8].rstrip()) in values else card for card in cards
        ).encode()


class AotLayout:
    """What does not change within a file. `settings` is the config by table; `cards` are for the primary header.

    `centres` are those of the windows of all regions, and `modes` counts the modes in a message.
    """

    def __init__(
        self, centres: np.ndarray, settings: Mapping[str, Any], cards: Mapping[str, str], modes: int = 0
    ) -> None:
        with warnings.catch_warnings(action="ignore"):
            hdus = aotpy.io.AOTFITSWriter(_system(len(centres), modes, settings, cards)).get_hdulist()
        # AOT lets the status be unknown, but aotpy writes only open or closed.
        hdus["AOT_LOOPS"].data["STATUS"][0] = ""
        geometry = Table(centres, names=["X", "Y"])
        regions = len(_regions(settings["sensor"]))
        if regions > 1:
            geometry["REGION"] = np.repeat(np.arange(regions), len(centres) // regions)
        tables = Table({"TABLE": list(settings), "JSON": [json.dumps(table) for table in settings.values()]})
        # Tables, because aotpy cannot read a file with an image that AOT does not refer to.
        hdus.append(table_hdu("WFS_FRAMES", np.zeros(1, table_dtype(len(centres)))))
        hdus.append(table_hdu("WFS_GEOMETRY", geometry))
        hdus.append(table_hdu("WFS_SETTINGS", tables))
        hdus.writeto(written := io.BytesIO())
        content = written.getvalue()
        self.hdus: list[_Hdu] = []
        with fits.open(io.BytesIO(content)) as reread:
            for hdu in reread:
                start = hdu.fileinfo()["datLoc"]
                grows = hdu.name == "WFS_FRAMES" or isinstance(hdu, fits.ImageHDU)
                axis = f"NAXIS{hdu.header['NAXIS']}" if grows else None
                self.hdus.append(_Hdu(hdu.name, hdu.header.tostring(), content[start : start + hdu.size], axis))
            self.primary = reread[0].header.copy()


def _date(seconds: float) -> str:
    """Within the years that FITS can write, whatever a camera stamps."""
    return datetime.fromtimestamp(min(max(seconds, 0), 2e11), UTC).strftime("%Y-%m-%dT%H:%M:%S.%f")


class AotWriter:
    """Writes `count` frames, given to `append` as `rows.sections` makes them."""

    def __init__(self, path: Path, template: AotLayout, count: int) -> None:
        self._path = path
        self.count, self._done = count, 0
        self.sections: dict[str, tuple[int, int]] = {}
        """Where each growing part starts, and its bytes per frame."""
        self._primary = template.primary.copy()
        self._set_dates(0, 0)
        self._earliest, self._latest = math.inf, -math.inf
        """Unix seconds. A camera's clock may step back, so they need not be those of the first and the last frame."""
        self._template = template

    def _set_dates(self, first: float, last: float) -> None:
        self._primary.update({"DATE-BEG": _date(first), "DATE-END": _date(last)})

    def _lay_out(self) -> None:
        count, file = self.count, self._file
        file.write(self._primary.tostring().encode())
        for hdu in self._template.hdus[1:]:
            header, data, growing = hdu.header.encode(), hdu.data, {}
            if hdu.name == "AOT_TIME":
                header = hdu.header_with({"PCOUNT": 16 * count, "TFORM2": f"QD({count})", "TFORM3": f"QD({count})"})
                data = _TIME_UID.encode() + struct.pack(">4q", count, 0, count, 8 * count)
                growing = {"times": 8, "numbers": 8}
            elif hdu.growing_axis:
                header, data, growing = hdu.header_with({hdu.growing_axis: count}), b"", {hdu.name: len(data)}
            file.write(header + data)
            for section, size in growing.items():
                self.sections[section] = file.tell(), size
                file.seek(size * count, os.SEEK_CUR)
            file.write(bytes(-file.tell() % _BLOCK))

    def append(self, parts: Mapping[str, bytes]) -> None:
        if not self.sections:
            self._lay_out()
        for name, (start, size) in self.sections.items():
            self._file.seek(start + size * self._done)
            self._file.write(parts[name])
        times = np.frombuffer(parts["times"], ">f8")
        self._earliest = float(times.min(initial=self._earliest))
        self._latest = float(times.max(initial=self._latest))
        self._done += len(times)

    def __enter__(self) -> "AotWriter":
        self._file = self._path.open("w+b")
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        with self._file as file:
            if failure is None:
                assert self._done == self.count
                self._set_dates(self._earliest, self._latest)
                file.seek(0)
                file.write(self._primary.tostring().encode())

    def read_back(self, path: Path) -> dict[str, bytes]:
        """The growing parts of the finished file, which is now at `path`."""
        content = path.read_bytes()
        return {name: content[start : start + size * self.count] for name, (start, size) in self.sections.items()}
