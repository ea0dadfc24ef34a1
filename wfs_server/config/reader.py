"""Reading and writing config files, with errors in the file's own terms."""

import codecs
import difflib
import json
import os
import re
import sys
import tomllib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import tomli_w
from pydantic import BaseModel, ValidationError

from wfs_server.config.models import Config
from wfs_server.errors import ConfigError
from wfs_server.resources import shipped

Model = TypeVar("Model", bound=BaseModel)

MAX_CONFIG_BYTES = 64 << 20
"""A thousand times the list of centres of the largest sensor that we know."""

_PATHS = [
    ("calibration", "folder"),
    ("camera", "path"),
    ("control", "keys"),
    ("history", "folder"),
    ("seeing", "interaction"),
    ("simulator", "scene"),
    ("simulator", "pupil"),
    ("mirror", "actuators"),
    ("mirror", "influence"),
    ("modes", "matrix"),
]

_FRAME_SIGNATURES = {
    b"SIMPLE  =": "FITS",
    b"\x1f\x8b": "gzipped",
    b"\x89PNG": "PNG",
    b"\x89HDF": "HDF5",
    b"\x93NUMPY": "NumPy",
}
_FRAME_SIGNATURES |= {b"LUCAM-RECORDER": "SER"} | dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "TIFF")
_CONFIG_FIRST = "Give the config first, and make one with `wfs-server calibrate geometry FRAMES` if you have none."

# UTF-32 first: its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def load_config(path: str | os.PathLike[str] | None = None) -> Config:
    """Read and check a TOML config. A bad config raises `ConfigError`, which names the key at fault.

    Relative paths in the config start at the file's folder. If what a path names lies only in the working folder, it
    is taken from there, with a warning.

    Args:
        path: The file, or the bare name of one that ships with the package, such as "themis". None loads the
            default sensor, sst85.toml.
    """
    written = load_as_written(path)
    if _own_folder(path) is None:
        return written
    config, in_working_folder = anchor_paths(written, path), anchor_paths(written, None)
    for table, key in _PATHS:
        here, there = (getattr(getattr(each, table), key) for each in (in_working_folder, config))
        if here and table != "history" and _is_filled(table, Path(here)) and not _is_filled(table, Path(there)):
            warnings.warn(f"{path}: {table}.{key} is taken from {here}. Move it to {there}.", stacklevel=2)
            config = with_changes(config, {table: {key: here}})
    return config


def load_as_written(path: str | os.PathLike[str] | None) -> Config:
    """Read and check a TOML config, and leave its relative paths relative."""
    file = shipped("config") / "sst85.toml" if path is None else _locate(path)
    return parse_config(_parse_toml(file, _read_text(file)), str(file))


def _read_text(file: Path) -> str:
    try:
        with file.open("rb") as stream:
            raw = stream.read(MAX_CONFIG_BYTES + 1)
    except IsADirectoryError:
        raise ConfigError(f"{file} is a folder, where a TOML config is expected.", _CONFIG_FIRST) from None
    except OSError as error:
        raise ConfigError(f"{file}: cannot read the config: {error.strerror}.", "Check the path.") from None
    if kind := next((kind for mark, kind in _FRAME_SIGNATURES.items() if raw.startswith(mark)), None):
        raise ConfigError(f"{file} is a file of frames ({kind}), where a TOML config is expected.", _CONFIG_FIRST)
    if len(raw) > MAX_CONFIG_BYTES:
        raise ConfigError(f"{file} is over {MAX_CONFIG_BYTES >> 20} MiB, the limit for a config.", _CONFIG_FIRST)
    try:
        return decode_text(raw)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise ConfigError(f"{file}: line {line} is not valid {error.encoding}.", "Save the file as UTF-8.") from None


def _parse_toml(file: Path, text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{file}: not valid TOML: {error}.", "Correct that line.") from None
    except ValueError:
        raise ConfigError(
            f"{file}: a number has over {sys.get_int_max_str_digits():,} digits.", "Correct it."
        ) from None
    except RecursionError:
        # Which of the two is too deep for the parser depends on the version of Python.
        number, line = max(enumerate(text.split("\n"), start=1), key=lambda entry: _depth_of(entry[1]))
        raise ConfigError(
            f"{file}: its brackets or dotted keys are nested too deeply, most in line {number}: {line:.40}",
            "No key needs more than two levels.",
        ) from None


def _depth_of(line: str) -> int:
    """Count the dots of a line's key, and the brackets that it opens before it closes any."""
    key = line.partition("=")[0]
    opening = re.split(r"[\]}]", line, maxsplit=1)[0]
    return key.count(".") + opening.count("[") + opening.count("{")


def _own_folder(path: str | os.PathLike[str] | None) -> Path | None:
    """The folder of a user's config, or None for a shipped one."""
    folder = None if path is None else _locate(path).resolve().parent
    return None if folder == shipped("config").resolve() else folder


def _is_filled(table: str, path: Path) -> bool:
    """Tell whether `path` holds what that table's key is for."""
    if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises on a name that is too long)
        return False
    return table != "calibration" or any(path.glob("calibration-*.fits"))


def anchor_paths(config: Config, path: str | os.PathLike[str] | None) -> Config:
    """`config` with its relative paths taken from its file's folder; for a shipped one, the working folder."""
    folder = _own_folder(path) or Path.cwd()
    changes: dict[str, dict[str, str]] = {}
    for table, key in _PATHS:
        if value := getattr(getattr(config, table), key):
            expanded = os.path.expanduser(value)  # noqa: PTH111 (Path.expanduser raises on an unknown user)
            changes.setdefault(table, {})[key] = str(folder / expanded)
    return with_changes(config, changes)


def parse_config(data: Mapping[str, Any], origin: str = "config") -> Config:
    """Check a config given as nested mappings. `origin` starts the error message."""
    return parse_section(Config, data, origin)


def parse_section(model: type[Model], data: Mapping[str, Any], origin: str) -> Model:
    """Check the keys of one table."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        *earlier, last = {str(each): each for each in map(_explain, error.errors())}.values()
    if earlier:
        # Each remedy has to follow its own problem.
        last = ConfigError(" ".join([*map(str, earlier), last.problem]), last.remedy)
    raise last.at(origin)


def with_changes(config: Config, changes: Mapping[str, Mapping[str, Any]], origin: str = "config") -> Config:
    """`config` with the keys in `changes`, given by table, replaced."""
    data = config.model_dump(exclude_unset=True)
    return parse_config(data | {table: data.get(table, {}) | dict(keys) for table, keys in changes.items()}, origin)


def dump_config(config: Config) -> str:
    """TOML that reads back as `config`: its version and every key that differs from the default."""
    text = tomli_w.dumps({"version": config.version} | config.model_dump(mode="json", exclude_defaults=True))
    return re.sub(r"\[\n\s*(\S+),\n\s*(\S+),\n\s*\]", r"[\1, \2]", text)


def shipped_example(path: Path) -> Path | None:
    """The shipped config that a bare name stands for, because no file here has that name."""
    example = shipped("config") / f"{path.name.removesuffix('.toml')}.toml"
    return example if str(path.parent) in (".", "config") and not path.exists() and example.is_file() else None


def _locate(path: str | os.PathLike[str]) -> Path:
    return shipped_example(Path(path)) or Path(path)


def decode_text(raw: bytes) -> str:
    """Text as any editor saves it in Unicode, with plain line ends."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")


def _keys_of(model: type[BaseModel]) -> list[str]:
    return [field.alias or name for name, field in model.model_fields.items()]


def _unknown_key(location: tuple[Any, ...]) -> ConfigError:
    model: Any = Config
    for name in location[:-1]:
        model = model.model_fields[name].annotation
    key, name = ".".join(location), location[-1]
    for section, field in Config.model_fields.items():
        if isinstance(field.default, BaseModel) and name in _keys_of(type(field.default)):
            return ConfigError(f"{key} is an unknown key.", f"Move it under [{section}].")
    if similar := difflib.get_close_matches(name.lower(), _keys_of(model), n=1):
        return ConfigError(f"{key} is an unknown key.", f"Did you mean {similar[0]}?")
    return ConfigError(f"{key} is an unknown key.", f"Remove it, or use one of: {', '.join(_keys_of(model))}.")


def _shown(value: object) -> str:
    try:
        return json.dumps(value, default=str, ensure_ascii=False)[:80]
    except (ValueError, RecursionError):
        return "(too long to show)"


def _explain(problem: Mapping[str, Any]) -> ConfigError:
    location, value = problem["loc"], problem["input"]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")
    shown = _shown(value)
    match problem["type"]:
        case "extra_forbidden":
            return _unknown_key(location)
        case "value_error":
            cause = problem["ctx"]["error"]
            refusal = cause if isinstance(cause, ConfigError) else ConfigError(f"{cause}.")
            if isinstance(value, Mapping):
                return refusal
            return ConfigError(f"{key} = {shown} {refusal.problem}", refusal.remedy)
        case "missing":
            count = "three" if "vibrations" in location else "two"
            return ConfigError(f"{key} is missing from {shown}.", f"Give {count} values.")
        case "string_too_short" | "too_short" if value == "":
            return ConfigError(f'{key} = "" is empty.', "Give it a value, or remove the key.")
        case "model_type":
            return ConfigError(f"{key} = {shown} should be a table.", f"Write [{key}] and put its keys below.")
        case "literal_error" if key == "version":
            return ConfigError(f"version = {shown} is not a config format that this release reads. It reads version 1.")
    advice = problem["msg"].replace("Input should", "it should").replace("tuple", "list").replace("Tuple", "the list")
    return ConfigError(f"{key} = {shown} is not allowed: {advice}.")
