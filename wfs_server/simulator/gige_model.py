"""The simulated GigE camera's features and registers: those of Aravis's fake one, with additions and quirks."""

import ctypes
import re
from collections.abc import Set
from enum import IntEnum

from wfs_server.config import Config
from wfs_server.devices.aravis import Aravis
from wfs_server.devices.pixel_formats import FORMATS

LINE0 = 0
WIDTH_STEP, LINE_PADDING, SLOW_PERIOD_US = 16, 6, 50_000
CHUNK_QUIRKS = frozenset({"chunk_data", "trailing_chunks"})
CHUNK_BYTES = 24
"""What chunks add to a frame: the image's tag, and a time stamp with its tag, of 8 bytes each."""
_SENSOR_SIDE = 2048
_FIRST_PERIOD_US, _FIRST_EXPOSURE_US = 10_000, 8_000
_OFF, _CONTINUOUS = 1, 2


class Register(IntEnum):
    WIDTH, HEIGHT, GAIN_AUTO, SENSOR_HEIGHT, SENSOR_WIDTH, EXPOSURE = 0x100, 0x104, 0x114, 0x118, 0x11C, 0x120
    PERIOD = 0x138
    STREAM_PORT, PACKET_SIZE, STREAM_ADDRESS = 0xD00, 0xD04, 0xD18
    # Ours. The fake camera knows only software triggers, so it runs free at PERIOD and never sees the client's timing.
    TRIGGER_MODE, TRIGGER_SOURCE, SET_PERIOD = 0x380, 0x304, 0x3C0
    EXPOSURE_AUTO, REVERSE_X, REVERSE_Y, GAMMA = 0x3C4, 0x3C8, 0x3CC, 0x3D0
    CHUNK_MODE = 0x3D4


def _entry(name: str, value: int) -> str:
    return f'<EnumEntry Name="{name}"><Value>{value}</Value></EnumEntry>'


def _feature(kind: str, name: str, register: Register, details: str = "") -> str:
    return (
        f'<{kind} Name="{name}">{details}<pValue>{name}Register</pValue></{kind}><IntReg Name="{name}Register">'
        f"<Address>{register:#x}</Address><Length>4</Length><AccessMode>RW</AccessMode><pPort>Device</pPort>"
        "<Sign>Unsigned</Sign><Endianess>BigEndian</Endianess></IntReg>"
    )


def _replace(text: str, node: str, old: str, new: str) -> str:
    """The first `old` from that node on."""
    start = re.search(rf'<\w+ Name="{node}"', text)
    assert start
    return text[: start.start()] + text[start.start() :].replace(old, new, 1)


def description(aravis: Aravis, quirks: Set[str]) -> str:
    """The GenICam file. It has all our pixel formats, and no limit of 1,000 frames/s."""
    camera, size = aravis.arv_fake_camera_new(b"0"), ctypes.c_size_t()
    text = ctypes.string_at(aravis.arv_fake_camera_get_genicam_xml(camera, ctypes.byref(size)), size.value).decode()
    aravis.g_object_unref(camera)
    formats = "".join(_entry(name, known.code) for name, known in FORMATS.items() if f'"{name}"' not in text)
    added = [
        _feature(
            "Enumeration",
            "ExposureAuto",
            Register.EXPOSURE_AUTO,
            _entry("Off", _OFF) + _entry("Continuous", _CONTINUOUS),
        ),
        _feature("Boolean", "ReverseX", Register.REVERSE_X),
        _feature("Boolean", "ReverseY", Register.REVERSE_Y),
        _feature("Float", "Gamma", Register.GAMMA),
    ]
    coupled = "coupled_limits" in quirks
    edits = [
        ("PixelFormat", "<pValue>", formats + "<pValue>"),
        ("TriggerSource", "<pValue>", _entry("Line1", 2) + "<pValue>"),
        ("TriggerActivation", "<pValue>", _entry("FallingEdge", 1) + "<pValue>"),
        ("TriggerModeRegister", "0x300", hex(Register.TRIGGER_MODE)),
        ("AcquisitionFramePeriodRegister", "0x138", hex(Register.SET_PERIOD)),
        (
            "AcquisitionFramePeriod",
            "<Min>1000</Min>",
            "<pMin>ExposureTimeAbsRegister</pMin>" if coupled else "<Min>50</Min>",
        ),
    ]
    if coupled:
        period = '<pVariable Name="PERIOD">AcquisitionFramePeriodRegister</pVariable>'
        edits += [
            ("ExposureTimeAbs", "<Max>10000000.0</Max>", "<pMax>AcquisitionFramePeriodRegister</pMax>"),
            ("ExposureTimeAbsConverter", "<FormulaTo>FROM", f"{period}<FormulaTo>(FROM &gt; PERIOD) ? PERIOD : FROM"),
        ]
    if "no_frame_rate" in quirks:
        edits.append(("AcquisitionFrameRate", "AcquisitionFrameRate", "SensorReadoutRate"))
    if "coarse_width" in quirks:
        added.append(
            f'<IntConverter Name="CoarseWidth"><FormulaTo>FROM - (FROM % {WIDTH_STEP})</FormulaTo>'
            "<FormulaFrom>TO</FormulaFrom><pValue>WidthRegister</pValue></IntConverter>"
        )
        edits += [
            ("Width", "WidthRegister", "CoarseWidth"),
            ("Width", "<Inc>1", f"<Inc>{WIDTH_STEP}"),
            ("Width", "<Min>1", f"<Min>{WIDTH_STEP}"),
        ]
    if "wider_frames" in quirks:
        edits.append(
            ("PayloadSize", "WIDTH *", f"(WIDTH + (({WIDTH_STEP} - (WIDTH % {WIDTH_STEP})) % {WIDTH_STEP})) *")
        )
    if "line_padding" in quirks:
        edits.append(("PayloadSize", "</Formula>", f" + HEIGHT * {LINE_PADDING}</Formula>"))
    if quirks & CHUNK_QUIRKS:
        added.append(_feature("Boolean", "ChunkModeActive", Register.CHUNK_MODE))
        edits += [
            ("PayloadSize", "<Formula>", '<pVariable Name="CHUNKS">ChunkModeActiveRegister</pVariable><Formula>'),
            ("PayloadSize", "</Formula>", f" + CHUNKS * {CHUNK_BYTES}</Formula>"),
        ]
    for edit in edits:
        text = _replace(text, *edit)
    return text.replace("</RegisterDescription>", "".join(added) + "</RegisterDescription>")


def first_values(config: Config) -> dict[Register, int]:
    """The registers at power-on."""
    (rows, columns), (x, y), quirks = config.camera.shape, config.camera.offset, config.simulator.gige_quirks
    auto = _CONTINUOUS if "auto_modes" in quirks else _OFF
    return {
        Register.SENSOR_WIDTH: max(columns + x, _SENSOR_SIDE),
        Register.SENSOR_HEIGHT: max(rows + y, _SENSOR_SIDE),
        Register.WIDTH: columns,
        Register.HEIGHT: rows,
        Register.SET_PERIOD: _FIRST_PERIOD_US,
        Register.EXPOSURE: _FIRST_EXPOSURE_US,
        Register.TRIGGER_MODE: int("triggered" in quirks),
        Register.GAIN_AUTO: auto,
        Register.EXPOSURE_AUTO: auto,
        Register.GAMMA: 1,
        Register.CHUNK_MODE: int(not CHUNK_QUIRKS.isdisjoint(quirks)),
    }
