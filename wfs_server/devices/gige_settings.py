"""Puts `[camera]` into a GigE Vision camera, and reads it back."""

import contextlib
import ctypes
import json
import logging
import math
from typing import Any

from wfs_server.config import CameraConfig
from wfs_server.config.fields import FeatureValue
from wfs_server.devices.aravis import Aravis, AravisError, NoAnswerError
from wfs_server.devices.genicam import Features, unless_refused
from wfs_server.devices.pixel_formats import FORMATS
from wfs_server.errors import CameraError
from wfs_server.findings import Finding, FindingKind

log = logging.getLogger(__name__)

_READ_BACK = 0.02
"""Cameras round a time or a gain to their own steps."""
_CALLS = {
    "exposure_us": "{}_exposure_time",
    "gain": "{}_gain",
    "frame_rate": "{}_frame_rate",
    "packet_size": "gv_{}_packet_size",
}
_FEATURES = {
    "pixel_format": ("PixelFormat",),
    "shape": ("Height", "Width"),
    "offset": ("OffsetX", "OffsetY"),
    "trigger": ("TriggerSource",),
    "exposure_us": ("ExposureTime", "ExposureTimeAbs", "ExposureTimeRaw"),
    "gain": ("Gain", "GainRaw", "GainAbs"),
    "frame_rate": ("AcquisitionFrameRate", "AcquisitionFrameRateAbs", "FPS"),
    "packet_size": ("GevSCPSPacketSize",),
}
"""The features behind each key, under the names that cameras of various ages give them."""
_AUTO_MODES = {"ExposureAuto": "exposure_us", "GainAuto": "gain", "BlackLevelAuto": ""}
_NOTED = (
    *("BinningHorizontal", "BinningVertical", "DecimationHorizontal", "DecimationVertical"),
    *("ReverseX", "ReverseY", "Gamma", "GammaEnable"),
)
"""They change what a pixel means, and a camera keeps them from whoever used it last."""


def _agrees(wanted: object, found: object) -> bool:
    if isinstance(found, float) and isinstance(wanted, int | float):
        return math.isclose(found, wanted, rel_tol=_READ_BACK, abs_tol=1e-6)
    return wanted == found


class CameraSettings:
    """Making it sets the camera up, or raises a CameraError that says what the camera would take."""

    def __init__(self, aravis: Aravis, device: int, camera: int, config: CameraConfig) -> None:
        self._aravis, self._camera, self._config = aravis, camera, config
        self._features = Features(aravis, device, camera)
        self.read_back: dict[str, Any] = {}
        """By config key, and then by feature."""
        self.findings: list[Finding] = []
        self._held: dict[str, FeatureValue] = {}
        before = self._features.triggers()
        # Features come first, as binning changes the region's limits. Then again, if a key undid or enabled one.
        for name in config.features:
            with unless_refused():
                self._set_feature(name)
        self._stop_auto_modes()
        self._set("pixel_format", "set_pixel_format_from_string", config.pixel_format.encode())
        self._set("shape", "set_region", *config.offset, *config.shape[::-1])
        numbers = self._set_numbers()
        self._confirm_features()
        self.triggers = self._features.triggers()
        self._confirm_keys(numbers)
        self._note_the_rest(before)

    def _call(self, function: str, *values: object) -> Any:
        return getattr(self._aravis, f"arv_camera_{function}")(self._camera, *values)

    def _advice(self, key: str) -> str:
        names = _FEATURES.get(key) or (key.removeprefix("features."),)
        offers = "; ".join(filter(None, map(self._features.offer, names)))
        if offers and key in ("exposure_us", "frame_rate"):
            offers += ". The exposure and the rate may limit each other"
        if not any(map(self._features.kind, names)):
            return "Look its name up in the camera's manual, or remove it"
        return f"Use a value that the camera offers{offers and ': '}{offers}"

    def _refusal(self, key: str, wanted: object, error: AravisError) -> CameraError:
        if isinstance(error, NoAnswerError):
            return error
        advice = self._advice(key)
        if key == "shape":
            wanted = f"{list(self._config.shape)} at camera.offset = {list(self._config.offset)}"
            advice = "; ".join(filter(None, [advice, *map(self._features.offer, _FEATURES["offset"])]))
        return CameraError(f"the camera refuses camera.{key} = {wanted} ({error}).", f"{advice}.")

    def _set(self, key: str, function: str, *values: object) -> None:
        try:
            self._call(function, *values)
        except AravisError as error:
            raise self._refusal(key, getattr(self._config, key), error) from None

    def _confirm(self, key: str, wanted: object, found: object, agrees: bool = False) -> None:
        if not (agrees or _agrees(wanted, found)):
            raise CameraError(f"camera.{key} = {wanted} reads back as {found}.", f"{self._advice(key)}.")
        self.read_back[key.removeprefix("features.")] = found

    def _set_feature(self, name: str) -> None:
        wanted = self._config.features[name]
        self._features.set(name, wanted)
        found = wanted if self._features.kind(name) == "command" else self._features.get(name)
        if found is not None and _agrees(wanted, found):
            self._held[name] = found

    def _confirm_features(self) -> None:
        names = list(self._config.features)
        for index, (name, wanted) in enumerate(self._config.features.items()):
            # After a later selector, the name stands for another line or channel than the one that was set.
            hidden = any(later.endswith("Selector") for later in names[index + 1 :])
            if name in self._held and (hidden or self._features.kind(name) == "command"):
                continue
            try:
                if not _agrees(wanted, self._features.get(name)):
                    self._features.set(name, wanted)
            except AravisError as error:
                raise self._refusal(f"features.{name}", json.dumps(wanted), error) from None
            self._confirm(f"features.{name}", wanted, self._features.get(name))
            self._held[name] = self.read_back.pop(name)

    def _stop_auto_modes(self) -> None:
        config = self._config
        for mode, key in _AUTO_MODES.items():
            by_feature = set(_FEATURES.get(key, [mode.removesuffix("Auto")])) & set(config.features)
            is_set = by_feature or getattr(config, key, None) is not None
            if is_set and mode not in config.features and self._features.get(mode) not in (None, "Off"):
                with unless_refused():
                    self._features.set(mode, "Off")
                    log.info("turned the camera's %s off", mode)

    def _set_numbers(self) -> dict[str, float]:
        """With the trigger. Returns those that were set."""
        config = self._config
        numbers = {key: value for key in _CALLS if (value := getattr(config, key)) is not None}
        if config.trigger:
            self._set("trigger", "set_trigger", config.trigger.encode())
        if config.trigger or not config.frame_rate:
            del numbers["frame_rate"]
        elif not self._has_rate():
            del numbers["frame_rate"]
            text = (
                f"The camera has no frame-rate feature, so it runs at its own rate and not at {config.frame_rate:g} "
                "frames/s. Set camera.frame_rate = 0 to accept that, or pace it with camera.trigger."
            )
            self.findings.append(Finding(FindingKind.NO_FRAME_RATE, text))
        # The old exposure may cap the new rate, and the old rate the new exposure. So: exposure, rate, exposure.
        if config.exposure_us:
            with unless_refused():
                self._call("set_exposure_time", config.exposure_us)
        for key in sorted(numbers, key=lambda key: key == "exposure_us"):
            self._set(key, _CALLS[key].format("set"), numbers[key])
        return numbers

    def _has_rate(self) -> bool:
        """Some cameras offer their rate only once it is enabled, and while no trigger is on."""
        with unless_refused():
            self._call("clear_triggers")
        for switch in ("AcquisitionFrameRateEnable", "AcquisitionFrameRateEnabled"):
            with unless_refused():
                self._features.set(switch, True)
        return bool(self._call("is_frame_rate_available"))

    def _confirm_keys(self, numbers: dict[str, float]) -> None:
        config, code = self._config, self._call("get_pixel_format")
        names = {known.code: name for name, known in FORMATS.items()}
        self._confirm("pixel_format", config.pixel_format, names.get(code, hex(code)))
        region = [ctypes.c_int() for _ in range(4)]
        self._call("get_region", *map(ctypes.byref, region))
        x, y, columns, rows = (value.value for value in region)
        self._confirm("shape", list(config.shape), [rows, columns])
        self._confirm("offset", list(config.offset), [x, y])
        self._confirm_numbers(numbers)
        if config.trigger:
            self._confirm("trigger", config.trigger, ", ".join(sorted(set(self.triggers.values()))) or "off")

    def _confirm_numbers(self, numbers: dict[str, float]) -> None:
        for key, wanted in numbers.items():
            found = round(self._call(_CALLS[key].format("get")), 3)
            self._confirm(key, wanted, found, abs(found - wanted) <= _READ_BACK * max(abs(wanted), 1))

    def change_exposure(self, config: CameraConfig) -> None:
        """Set the exposure and the gain of `config`, or raise a CameraError with the range and change nothing."""
        old = self._config.exposure._asdict()
        numbers = {key: new for key, new in config.exposure._asdict().items() if new is not None and new != old[key]}
        for key, wanted in numbers.items():
            # Many cameras take any value, and then do as they please. A raw exposure is in no known unit.
            ranges = [self._features.bounds(name) for name in _FEATURES[key] if name != "ExposureTimeRaw"]
            least, most = next(filter(None, ranges), (wanted, wanted))
            if not least <= wanted <= most:
                raise CameraError(f"the camera refuses camera.{key} = {wanted}.", f"{self._advice(key)}.")
        before = self._config, self.read_back
        self._config, self.read_back = config, dict(self.read_back)
        with contextlib.ExitStack() as undo:
            undo.callback(self._restore, *before)
            for mode in _AUTO_MODES:
                if (value := self._features.get(mode)) is not None:
                    undo.callback(unless_refused()(self._features.set), mode, value)
            self._stop_auto_modes()
            for key, wanted in numbers.items():
                with unless_refused():
                    held = self._call(_CALLS[key].format("get"))
                    undo.callback(unless_refused()(self._call), _CALLS[key].format("set"), held)
                self._set(key, _CALLS[key].format("set"), wanted)
            self._confirm_numbers(numbers)
            undo.pop_all()
        self.read_back = {name: value for name, value in self.read_back.items() if name not in _AUTO_MODES}
        self.findings = [finding for finding in self.findings if finding.kind != FindingKind.AUTO_MODE]
        self._note_modes()

    def _restore(self, config: CameraConfig, read_back: dict[str, Any]) -> None:
        self._config, self.read_back = config, read_back

    def _note_modes(self) -> None:
        for name in (*_NOTED, *_AUTO_MODES):
            if (value := self._features.get(name)) is not None:
                self.read_back.setdefault(name, value)
        for mode, key in _AUTO_MODES.items():
            if (value := self.read_back.get(mode, "Off")) != "Off":
                by_key = f"camera.{key}, or " if key else ""
                text = (
                    f"The camera's {mode} is {value}, so its response drifts away from any dark or flat. "
                    f'Set {by_key}{mode} = "Off" under [camera.features].'
                )
                self.findings.append(Finding(FindingKind.AUTO_MODE, text))

    def _note_the_rest(self, triggers_before: dict[str, str]) -> None:
        self.read_back |= self._held
        self._note_modes()
        for selector in sorted(triggers_before.keys() - self.triggers.keys()):
            log.warning(
                "turned the camera's %s trigger on %s off. To keep it, set camera.frame_rate = 0 or camera.trigger.",
                selector,
                triggers_before[selector],
            )

    def own_rate(self) -> float:
        """Frames/s while no trigger is on, or 0 if the camera does not say."""
        with unless_refused():
            return float(self._call("get_frame_rate"))
        return 0.0
