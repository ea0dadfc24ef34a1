"""A camera's GenICam features, by name."""

import contextlib
import ctypes
import itertools
from collections.abc import Iterator

from wfs_server.config.fields import FeatureValue
from wfs_server.devices.aravis import FEATURE_KINDS, Aravis, AravisError, NoAnswerError

_NO_LIMIT = 1e18
"""Where a camera states no limit, Aravis gives the type's largest value, and for a float's increment its least."""


@contextlib.contextmanager
def unless_refused() -> Iterator[None]:
    """Passes over a refusal, but not over a camera that has gone."""
    try:
        yield
    except NoAnswerError:
        raise
    except AravisError:
        pass


class Features:
    def __init__(self, aravis: Aravis, device: int, camera: int) -> None:
        self._aravis, self._device, self._camera = aravis, device, camera

    def _node(self, name: str) -> int:
        return int(self._aravis.arv_device_get_feature(self._device, name.encode()) or 0)

    def kind(self, name: str) -> str | None:
        """One of `FEATURE_KINDS`, or None if the camera has no such feature."""
        aravis, node = self._aravis, self._node(name)
        types = {kind: getattr(aravis, f"arv_gc_{kind}_get_type")() for kind in FEATURE_KINDS if node}
        return next((kind for kind, code in types.items() if aravis.g_type_check_instance_is_a(node, code)), None)

    def get(self, name: str) -> FeatureValue | None:
        """None if it is missing, or cannot be read now."""
        aravis, kind = self._aravis, self.kind(name)
        with unless_refused():
            if kind in (None, "command") or not aravis.arv_camera_is_feature_available(self._camera, name.encode()):
                return None
            text = (aravis.arv_gc_feature_node_get_value_as_string(self._node(name)) or b"").decode(errors="replace")
            if kind == "boolean":
                return bool(text == "true")
            return int(text) if kind == "integer" else float(text) if kind == "float" else str(text)
        return None

    def set(self, name: str, value: FeatureValue) -> None:
        kind = self.kind(name)
        if kind is None:
            raise AravisError("it has no such feature")
        if kind == "command":
            if value is not True:
                raise AravisError("it is a command, which true runs")
            self._aravis.arv_camera_execute_command(self._camera, name.encode())
            return
        whole = kind == "integer" and isinstance(value, float) and value.is_integer()
        text = str(value).lower() if isinstance(value, bool) else str(int(value) if whole else value)
        self._aravis.arv_gc_feature_node_set_value_from_string(self._node(name), text.encode())

    def choices(self, name: str) -> list[str]:
        if self.kind(name) != "enumeration":
            return []
        count = ctypes.c_uint()
        names = self._aravis.arv_camera_dup_available_enumerations_as_strings(
            self._camera, name.encode(), ctypes.byref(count)
        )
        found = [entry.decode(errors="replace") for entry in itertools.islice(names, count.value)] if names else []
        self._aravis.g_free(names)
        return found

    def bounds(self, name: str) -> tuple[float, float] | None:
        """The least and the most that a number takes at present, if the camera says."""
        kind = self.kind(name)
        with unless_refused():
            if kind in ("integer", "float"):
                least, most = ((ctypes.c_int64 if kind == "integer" else ctypes.c_double)() for _ in range(2))
                read = getattr(self._aravis, f"arv_camera_get_{kind}_bounds")
                read(self._camera, name.encode(), ctypes.byref(least), ctypes.byref(most))
                return (least.value, most.value) if most.value < _NO_LIMIT else None
        return None

    def offer(self, name: str) -> str:
        """What the feature takes at present, in words. Empty if the camera does not say."""
        kind, step = self.kind(name), 0
        with unless_refused():
            if kind in ("enumeration", "boolean"):
                return f"{name} takes {', '.join(self.choices(name) or ['true', 'false'])}"
        if (bounds := self.bounds(name)) is None:
            return ""
        with unless_refused():
            step = getattr(self._aravis, f"arv_camera_get_{kind}_increment")(self._camera, name.encode())
        steps = f" in steps of {step:g}" if step > 1 / _NO_LIMIT else ""
        return f"{name} takes {bounds[0]:.8g} to {bounds[1]:.8g}{steps}"

    def triggers(self) -> dict[str, str]:
        """The source of each trigger that is on, by what it starts."""
        selected, found = self.get("TriggerSelector"), {}
        for selector in self.choices("TriggerSelector") if selected else ["FrameStart"]:
            with unless_refused():
                if selected:
                    self.set("TriggerSelector", selector)
                if self.get("TriggerMode") == "On":
                    found[selector] = str(self.get("TriggerSource") or "its input")
        if selected:
            with unless_refused():
                self.set("TriggerSelector", selected)
        return found
