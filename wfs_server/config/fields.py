"""The base class and the value types that all sections share."""

import ipaddress
import math
import re
import unicodedata
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Strict

from wfs_server.errors import ConfigError


class Section(BaseModel):
    """One table of the config: immutable, with no unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def fold_name(value: Any) -> Any:
    """A name as the paper or a person writes it ("SDF", "ADF²", "ADF^2") in its plain form."""
    if not isinstance(value, str):
        return value
    return unicodedata.normalize("NFKC", value).strip().lower().replace("^", "")


def check_endpoint(endpoint: str) -> str:
    endpoint = endpoint.strip()
    tcp = re.fullmatch(r"tcp://[^\s/]+:([0-9]{1,5})", endpoint)
    if (tcp and 0 < int(tcp[1]) < 65536) or re.fullmatch(r"ipc://.+", endpoint):
        return endpoint
    raise ConfigError("is not an endpoint.", 'Write "tcp://HOST:PORT" or "ipc://PATH".')


def check_address(address: str) -> str:
    try:
        return str(ipaddress.IPv4Address(address.strip()))
    except ValueError:
        raise ConfigError("is not an IPv4 address.", "Write one, or use camera.serial.") from None


def check_stream_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,69}", name, re.ASCII) or name.endswith(".im.shm"):
        raise ConfigError("is not a milk stream's name.", "Give it without the folder and without .im.shm.")
    return name


def is_local(endpoint: str) -> bool:
    """Whether only this host can reach it."""
    host = endpoint.removeprefix("tcp://").rpartition(":")[0].strip("[]")
    try:
        return endpoint.startswith("ipc://") or host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


FeatureValue = bool | int | float | str


class FeatureTable(dict[str, FeatureValue]):
    """Hashable, as the rest of a config is."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


def check_features(table: object) -> FeatureTable:
    if not isinstance(table, dict):
        raise ConfigError("should be a table.", "Write [camera.features] and put its keys below.")
    for name, value in table.items():
        if not re.fullmatch(r"[A-Za-z_]\w*", str(name), re.ASCII):
            raise ConfigError(f"camera.features has {name!r}, which is not a GenICam name.", "Write one like ReverseX.")
        finite = isinstance(value, int) or (isinstance(value, float) and math.isfinite(value))
        if not (finite or (isinstance(value, str) and value.isprintable())):
            raise ConfigError(f"camera.features.{name} should be true, false, one finite number or one line of text.")
    return FeatureTable(table)


# Strict, so that `true` or "24" is not taken for a number.
Integer = Annotated[int, Strict()]
Number = Annotated[float, Strict()]
Switch = Annotated[bool, Strict()]
Point = tuple[Number, Number]
Endpoint = Annotated[str, AfterValidator(check_endpoint)]
Address = Annotated[str, AfterValidator(check_address)]
StreamName = Annotated[str, AfterValidator(check_stream_name)]
Features = Annotated[dict[str, Any], BeforeValidator(check_features), AfterValidator(FeatureTable)]
Folded = BeforeValidator(fold_name)
