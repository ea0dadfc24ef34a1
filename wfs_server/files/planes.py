"""Which of a file's images are frames, and which are errors, masks, darks or thumbnails."""

import re
from pathlib import Path
from typing import NamedTuple

from wfs_server.errors import InputError
from wfs_server.files.contents import Wanted, shortlist

_DERIVED = re.compile(
    r"ERR(OR)?S?|SIG(MA)?S?|STD(DEV)?|STAT|I?VAR(IANCE)?|UNC(ERT.*)?|NOISE|RMS|WHT|WGT|WEIGHTS?|THUMB.*|PREVIEW"
    r"|QUICKLOOK|WCSDVARR|TIMESTAMPS?"
)
_CALIBRATION = re.compile(
    r"(MASTER)?(DARK|FLAT|BIAS).*|GAIN|BACKGROUND|BKG|.*MASKS?|DQ|QUAL(ITY)?|FLAGS?|BPM|BAD(PIX.*)?"
)
_PLAIN = re.compile(r"PRIMARY|COMPRESSED|ENTRY|EXCHANGE|SCI(ENCE)?|DATA|RAW|CUBE|STACK|IM(G|AGE)?S?|FRAMES?")


class Plane(NamedTuple):
    label: str
    """As a message names it."""
    name: str
    shape: tuple[int, ...]
    pixel_type: str
    keys: tuple[str, ...]
    """What `Wanted.hdu` may call it, in upper case."""


def _family(plane: Plane) -> str:
    """Its name without any numbering. All the names that say no more than 'image' are one family, ''."""
    words = re.findall(r"[A-Z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plane.name).upper())
    return " ".join(word for word in words if not _PLAIN.fullmatch(word))


def _is(kind: re.Pattern[str], plane: Plane) -> bool:
    return any(kind.fullmatch(word) for word in _family(plane).split())


def is_scene(plane: Plane) -> bool:
    """Whether its name allows it to be frames, and not an error, a mask or a calibration."""
    return not _is(_DERIVED, plane) and not _is(_CALIBRATION, plane)


def is_rival(plane: Plane, chosen: Plane) -> bool:
    """Whether, by its name alone, `plane` would be taken before `chosen` or along with it."""
    if _family(plane) == _family(chosen):
        return True
    return is_scene(plane) and (not _family(plane) or not is_scene(chosen))


def _labels(planes: list[Plane]) -> str:
    return shortlist([f"{plane.label} {list(plane.shape)}" for plane in planes])


def choose(path: Path, planes: list[Plane], wanted: Wanted, ordered: bool) -> tuple[list[Plane], list[str]]:
    """The planes that are frames, and a note on the others. In an `ordered` file, the first is the main one."""
    if not planes:
        raise InputError(f"{path}: the file holds no image.", "Give a file with an image or a cube.")
    if wanted.hdu is not None:
        if not (named := [plane for plane in planes if wanted.hdu.strip().upper() in plane.keys]):
            raise InputError(
                f"{path}: {wanted.option} {wanted.hdu} names none of its images. It has {_labels(planes)}."
            )
        if len({_family(plane) for plane in named}) == 1:
            return named, []
        planes = named
    measured = [plane for plane in planes if not _is(_DERIVED, plane)]
    scenes = [plane for plane in measured if not _is(_CALIBRATION, plane)]
    candidates = scenes or measured
    candidates = [plane for plane in candidates if plane.shape[-2:] == wanted.shape] or candidates
    if not ordered:
        candidates = [plane for plane in candidates if not _family(plane)] or candidates
    if not candidates or (not (ordered and scenes) and len({_family(plane) for plane in candidates}) > 1):
        remedy = wanted.remedy("Name them with {}.")
        raise InputError(f"{path}: it is not clear which are the frames among {_labels(planes)}.", remedy)
    # The largest, as an unnamed thumbnail may come first.
    main = max(candidates, key=lambda plane: plane.shape[-2] * plane.shape[-1])
    kind = _family(main), main.shape[-2:], main.pixel_type
    chosen = [plane for plane in candidates if (_family(plane), plane.shape[-2:], plane.pixel_type) == kind]
    taken = set(chosen)
    if not (others := [plane.label for plane in planes if plane not in taken]):
        return chosen, []
    used = shortlist([plane.label for plane in chosen], 3)
    remedy = wanted.remedy("{} chooses another.")
    return chosen, [f"left out {shortlist(others)}, and took the frames from {used}. {remedy}"]
