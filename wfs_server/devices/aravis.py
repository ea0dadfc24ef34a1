"""The part of Aravis 0.8 that the gige source and the simulator use, through ctypes."""

import ctypes
import functools
from ctypes import POINTER, c_char_p, c_double, c_int, c_int64, c_size_t, c_uint32, c_uint64, c_void_p
from typing import Any

from wfs_server.errors import CameraError

LIBRARY = "libaravis-0.8.so.0"
_TIMEOUT = 5
"""`ARV_DEVICE_ERROR_TIMEOUT`, in the domain of `arv_device_error_quark`."""
FEATURE_KINDS = ("command", "enumeration", "boolean", "integer", "float", "string")
"""In this order, because to Aravis an enumeration is also an integer and a string."""
FillPattern = ctypes.CFUNCTYPE(None, c_void_p, c_void_p, c_uint32, c_uint32, c_uint32)


class _GError(ctypes.Structure):
    _fields_ = (("domain", c_uint32), ("code", c_int), ("message", c_char_p))


_P, _E = c_void_p, POINTER(POINTER(_GError))
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    # The result, then the parameters. A last `_E` is supplied by `Aravis`, and raised.
    "g_error_free": (None, _P),
    "g_free": (None, _P),
    "g_type_check_instance_is_a": (c_int, _P, c_size_t),
    **{f"arv_gc_{kind}_get_type": (c_size_t,) for kind in FEATURE_KINDS},
    "arv_gc_feature_node_get_value_as_string": (c_char_p, _P, _E),
    "arv_gc_feature_node_set_value_from_string": (None, _P, c_char_p, _E),
    "arv_device_error_quark": (c_uint32,),
    "arv_device_get_feature": (_P, _P, c_char_p),
    "arv_device_read_register": (c_int, _P, c_uint64, _P, _E),
    "g_object_unref": (None, _P),
    "g_inet_address_new_from_string": (_P, c_char_p),
    "arv_update_device_list": (None,),
    "arv_get_n_devices": (c_int,),
    "arv_get_device_serial_nbr": (c_char_p, c_int),
    "arv_get_device_address": (c_char_p, c_int),
    "arv_disable_interface": (None, c_char_p),
    "arv_gv_device_new": (_P, _P, _P, _E),
    "arv_gv_device_is_controller": (c_int, _P),
    "arv_camera_new_with_device": (_P, _P, _E),
    "arv_camera_is_feature_available": (c_int, _P, c_char_p, _E),
    "arv_camera_is_frame_rate_available": (c_int, _P, _E),
    "arv_camera_execute_command": (None, _P, c_char_p, _E),
    "arv_camera_dup_available_enumerations_as_strings": (POINTER(c_char_p), _P, c_char_p, _P, _E),
    **{f"arv_camera_get_{kind}_bounds": (None, _P, c_char_p, _P, _P, _E) for kind in ("integer", "float")},
    "arv_camera_get_integer_increment": (c_int64, _P, c_char_p, _E),
    "arv_camera_get_float_increment": (c_double, _P, c_char_p, _E),
    "arv_camera_set_trigger": (None, _P, c_char_p, _E),
    "arv_camera_clear_triggers": (None, _P, _E),
    "arv_camera_set_region": (None, _P, c_int, c_int, c_int, c_int, _E),
    "arv_camera_get_region": (None, _P, _P, _P, _P, _P, _E),
    "arv_camera_set_pixel_format_from_string": (None, _P, c_char_p, _E),
    "arv_camera_get_pixel_format": (c_uint32, _P, _E),
    **{f"arv_camera_set_{name}": (None, _P, c_double, _E) for name in ("exposure_time", "gain", "frame_rate")},
    **{f"arv_camera_get_{name}": (c_double, _P, _E) for name in ("exposure_time", "gain", "frame_rate")},
    "arv_camera_gv_set_packet_size": (None, _P, c_int, _E),
    "arv_camera_gv_get_packet_size": (c_int, _P, _E),
    "arv_camera_gv_set_packet_size_adjustment": (None, _P, c_int),
    "arv_camera_gv_set_stream_options": (None, _P, c_int),
    "arv_camera_set_acquisition_mode": (None, _P, c_int, _E),
    "arv_camera_get_payload": (c_uint32, _P, _E),
    "arv_camera_create_stream": (_P, _P, _P, _P, _E),
    "arv_camera_start_acquisition": (None, _P, _E),
    "arv_camera_stop_acquisition": (None, _P, _E),
    "arv_stream_push_buffer": (None, _P, _P),
    "arv_buffer_new": (_P, c_size_t, _P),
    "arv_buffer_get_data": (_P, _P, _P),
    "arv_buffer_get_image_width": (c_int, _P),
    "arv_buffer_get_image_height": (c_int, _P),
    "arv_buffer_get_frame_id": (c_uint64, _P),
    "arv_fake_camera_read_register": (c_int, _P, c_uint32, _P),
    "arv_fake_camera_new": (_P, c_char_p),
    "arv_fake_camera_get_genicam_xml": (_P, _P, _P),
    "arv_fake_camera_write_register": (c_int, _P, c_uint32, c_uint32),
    "arv_fake_camera_set_fill_pattern": (None, _P, FillPattern, _P),
    "arv_gv_fake_camera_new_full": (_P, c_char_p, c_char_p, c_char_p),
    "arv_gv_fake_camera_get_fake_camera": (_P, _P),
    "arv_gv_fake_camera_is_running": (c_int, _P),
}


class AravisError(CameraError):
    """A call to Aravis failed."""


class NoAnswerError(AravisError):
    """The camera did not answer a call, as against refusing it."""


class Aravis:
    """Each function of `_SIGNATURES` is an attribute."""

    def __init__(self) -> None:
        try:
            self._library = ctypes.CDLL(LIBRARY)
            for name, (result, *parameters) in _SIGNATURES.items():
                function = getattr(self._library, name)
                function.restype, function.argtypes = result, parameters
                setattr(self, name, functools.partial(self._checked, function) if parameters[-1:] == [_E] else function)
        except (OSError, AttributeError):
            raise CameraError(
                f'camera.source = "gige" needs Aravis 0.8, and {LIBRARY} is missing or too old.',
                "Install the Debian package libaravis-0.8-0.",
            ) from None

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name)

    def _checked(self, function: Any, *arguments: Any) -> Any:
        error = POINTER(_GError)()
        result = function(*arguments, ctypes.byref(error))
        if error:
            message = error.contents.message.decode(errors="replace")
            timed_out = (error.contents.domain, error.contents.code) == (self.arv_device_error_quark(), _TIMEOUT)
            self.g_error_free(error)
            raise NoAnswerError(message) if timed_out else AravisError(message)
        return result

    def set_property(self, instance: int, name: str, value: float) -> None:
        argument = c_double(value) if type(value) is float else value
        self._library.g_object_set(_P(instance), name.encode(), argument, None)


load_aravis = functools.cache(Aravis)
