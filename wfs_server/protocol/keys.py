"""The CURVE keys that control needs on any address but loopback."""

import os
from pathlib import Path

import zmq.auth

from wfs_server.errors import InputError

AUTHORISED = "authorised"
"""The subfolder whose public keys may control the daemon."""


def make_keys(folder: Path, overwrite: bool = False) -> None:
    """A pair for the daemon and a pair for one client, readable by their owner alone."""
    if not overwrite and any((folder / f"{name}.key_secret").exists() for name in ("server", "client")):
        raise InputError(f"{folder} already holds keys.", "Choose another folder, or pass --overwrite.")
    before = os.umask(0o077)
    try:
        (folder / AUTHORISED).mkdir(parents=True, exist_ok=True)
        for name in ("server", "client"):
            zmq.auth.create_certificates(folder, name)
        (folder / "client.key").rename(folder / AUTHORISED / "client.key")
    except OSError as error:
        raise InputError(f"{folder}: cannot write the keys: {error.strerror}.") from None
    finally:
        os.umask(before)


def _read(folder: str, name: str) -> tuple[bytes, bytes | None]:
    try:
        public, secret = zmq.auth.load_certificate(Path(folder) / name)
        if len(public) == 40 and (not name.endswith("_secret") or len(secret or b"") == 40):
            return public, secret
    except (OSError, ValueError):
        pass
    raise InputError(
        f"control.keys = {folder} has no readable {name}.", f"Make the keys with: wfs-server keys {folder}"
    )


def server_options(folder: str) -> dict[str, object]:
    public, secret = _read(folder, "server.key_secret")
    if not any((Path(folder) / AUTHORISED).glob("*.key")):
        raise InputError(f"control.keys = {folder} has no client's key in {AUTHORISED}/.", "Copy one there.")
    return {"curve_publickey": public, "curve_secretkey": secret, "curve_server": True, "zap_domain": b"control"}


def client_options(folder: str) -> dict[str, object]:
    public, secret = _read(folder, "client.key_secret")
    return {"curve_publickey": public, "curve_secretkey": secret, "curve_serverkey": _read(folder, "server.key")[0]}
