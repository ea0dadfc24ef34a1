"""Which files of frames a name, a folder or a pattern stands for, and of which format each is."""

import glob
import re
from collections.abc import Sequence
from pathlib import Path

from wfs_server.errors import InputError
from wfs_server.files.contents import natural_key, open_bytes, reading, shortlist
from wfs_server.files.own_outputs import is_own_output

_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_PLACES = (0, 512, 1024, 2048, 4096)
"""Its signature may follow a user block, as in MATLAB's files."""
_HEAD_BYTES = 14
"""The longest signature, which is SER's."""
_FORMATS = {
    "FITS": (rb"SIMPLE  =", r"\.(fits?|fts)(\.gz|\.fz)?$|\.fz$"),
    "TIFF": (rb"II[*+]\0|MM\0[*+]", r"\.(tiff?|btf)$"),
    "SER": (rb"LUCAM-RECORDER", r"\.ser$"),
    "NPY": (rb"\x93NUMPY", r"\.npy$"),
    "HDF5": (_HDF5, r"\.(h5|hdf5?)$"),
    "PNG": (rb"\x89PNG\r\n\x1a\n", r"\.png$"),
    "PGM": (rb"P[25][\n\r \t]", r"\.pgm$"),
}
"""Patterns for each one's signature and suffix. Its reader is `<name>_frames.scan`, imported when it is needed."""
_PREVIEWS = ("PNG", "PGM")
"""Beside FITS files, these are pictures of them."""
FORMAT_NAMES = "FITS, TIFF, PNG, PGM, SER, .npy or HDF5"


def format_of(path: Path) -> str | None:
    """Return the format of a file of frames, by its content."""
    with reading(path), open_bytes(path) as file:
        head = file.read(_HEAD_BYTES)
        for kind, (signature, _) in _FORMATS.items():
            if re.match(signature, head):
                return kind
        head += file.read(_HDF5_PLACES[-1])
    if any(head.startswith(_HDF5, place) for place in _HDF5_PLACES):
        return "HDF5"
    # Some programs put their own name where a SER's signature belongs.
    return "SER" if path.suffix.lower() == ".ser" else None


def _kind_in_folder(path: Path) -> str | None:
    """The name comes first, so that a damaged frame is refused and not passed over."""
    named = next((kind for kind, (_, suffix) in _FORMATS.items() if re.search(suffix, path.name, re.IGNORECASE)), None)
    try:
        return (named or format_of(path)) if path.is_file() or (named and not path.exists()) else None
    except InputError:
        return None


def _folder(folder: Path, notes: list[str]) -> list[Path]:
    """Its files of one kind. Others are previews or copies, which would count the frames twice."""
    with reading(folder):
        kinds = {path: _kind_in_folder(path) for path in sorted(folder.iterdir()) if not path.name.startswith(".")}
    kinds = {path: kind for path, kind in kinds.items() if kind and not is_own_output(path)}
    found = list(kinds.values())
    if not found:
        raise InputError(f"{folder}: the folder holds no {FORMAT_NAMES} files.")
    # Pictures beside FITS files are previews, however many there are.
    main = max(_FORMATS, key=lambda kind: 0 if kind in _PREVIEWS and "FITS" in found else found.count(kind))
    if others := [path.name for path, kind in kinds.items() if kind != main]:
        notes.append(f"{folder}: took the {main} files and left out {shortlist(others)}. A pattern chooses others.")
    return [path for path, kind in kinds.items() if kind == main]


def _matches(pattern: Path) -> list[Path]:
    """Return what `pattern` matches, less our own outputs. The folders that it starts with are taken literally."""
    folder = next((parent for parent in pattern.parents if parent.is_dir()), Path(pattern.anchor))
    escaped = Path(glob.escape(str(folder))) / pattern.relative_to(folder)
    matches = [Path(match) for match in glob.glob(str(escaped))]  # noqa: PTH207
    frames = [path for path in matches if not is_own_output(path)]
    if matches and not frames:
        raise InputError(f"{pattern}: it matches only outputs of wfs-server.", "Give files of frames.")
    return frames


def without_own_outputs(names: Sequence[Path | str], notes: list[str]) -> list[Path]:
    """Return `names` less our own outputs, which a shell's pattern brings in, unless there is nothing else."""
    paths = [Path(name) for name in names]
    own = {path for path in paths if is_own_output(path)}
    if not own or own == set(paths):
        return paths
    notes.append(f"Left out {shortlist(sorted(map(str, own)))}, which wfs-server wrote.")
    return [path for path in paths if path not in own]


def expand(names: Sequence[Path | str], notes: list[str] | None = None) -> list[Path]:
    """Files in the order given. A folder or a pattern gives its files in natural order, so 2 comes before 10."""
    notes = [] if notes is None else notes
    paths: list[Path] = []
    for name in without_own_outputs(names, notes):
        if name.is_dir():
            found = _folder(name, notes)
        elif name.exists():
            found = [name]
        else:
            found = _matches(name)
        if not found:
            raise InputError(f"{name}: no such file.")
        paths += sorted(found, key=natural_key)
    return paths
