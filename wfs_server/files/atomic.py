"""Files that appear whole or not at all."""

import contextlib
import os
import re
import shutil
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path

from wfs_server.errors import InputError

PLOT_SUFFIXES = (".png", ".pdf", ".svg")


def refuse_existing(path: Path, overwrite: bool) -> None:
    """Raise InputError before any work is done if `path` could not, or should not, be written."""
    if path.is_dir():
        raise InputError(f"{path} is a folder.", "Give the name of a file.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists.", "Choose another name, or pass --overwrite.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist.")


def keep_previous(path: Path, overwrite: bool) -> None:
    """Copy a file that is about to be made anew to NAME.previous.EXT, unless it may be overwritten."""
    if path.is_file() and not overwrite:
        previous = path.with_suffix(f".previous{path.suffix}")
        with drafting(previous, overwrite=True) as draft:
            shutil.copy2(path, draft)
        print(f"note: the earlier {path} is kept as {previous.name}. --overwrite keeps none.", file=sys.stderr)


def require_suffix(path: Path, suffixes: tuple[str, ...]) -> None:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: this kind of file cannot be written.", f"End its name in {' or '.join(suffixes)}.")


def require_bare_name(name: str, folder: Path, key: str) -> None:
    """Raise InputError if `name` is a path, or a link that leads out of the `folder` of that config `key`."""
    if not re.fullmatch(r"\w[\w.+-]{0,200}", name) or (folder / name).resolve().parent != folder.resolve():
        raise InputError(f"{name!r:.80} is not the name of a file in {key}.")


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot make the folder: {error.strerror}.", "Choose another.") from None
    if not os.access(path, os.W_OK):
        raise InputError(f"{path}: the folder is not writable.", "Choose another.")


def publish(draft: Path, path: Path, overwrite: bool = False) -> None:
    """Give a finished file its name, durably. Raises FileExistsError in place of replacing one unasked."""
    with draft.open("rb") as file:
        os.fsync(file.fileno())
    if overwrite:
        draft.replace(path)
    else:
        try:
            os.link(draft, path)
            draft.unlink()
        except OSError:
            # Not every file system has links.
            if path.exists():
                raise FileExistsError(17, "it exists") from None
            draft.rename(path)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


@contextlib.contextmanager
def drafting(path: Path, overwrite: bool = False) -> Iterator[Path]:
    """A hidden file to write, which becomes `path` if the block ends well."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.draft")
    try:
        yield draft
        publish(draft, path, overwrite)
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror or error}.") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
