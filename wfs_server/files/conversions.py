"""Commands that turn a video or a colour file into grey frames, for the remedy of a refusal."""

import json
import re
import shlex
from pathlib import Path

_FOREIGN = re.compile(
    rb"RIFF....(AVI |WEBP)|....(ftyp|moov|mdat|wide)|\x1aE\xdf\xa3|\0\0\x01[\xba\xb3]|0&\xb2u|FLV\x01|OggS|YUV4MPEG2"
    rb"|GIF8[79]a|\xff\xd8\xff|BM....\0\0\0\0|P[36]\s",
    re.DOTALL,
)
"""The starts of AVI, WebP, MP4 and MOV, Matroska, MPEG, WMV, FLV, Ogg, Y4M, GIF, JPEG, BMP and PPM."""
_LONGEST_SIGNATURE = 12
"""In bytes. It is that of AVI and WebP."""


def is_video_or_picture(path: Path) -> bool:
    """Whether it is of a kind that ffmpeg reads and no reader here does."""
    with path.open("rb") as file:
        return bool(_FOREIGN.match(file.read(_LONGEST_SIGNATURE)))


def _quoted(path: Path, ending: str | None = None) -> str:
    """For a shell. It is absolute, so that no program takes a name with a dash or a colon for an option or a URL."""
    target = path if ending is None else path.with_name(f"{path.stem}-grey{ending}")
    return shlex.quote(str(target.absolute()))


def by_ffmpeg(path: Path, deep: bool = False) -> str:
    """The remedy for a video or a single picture. A `deep` one has more than 8 bits."""
    folder, pixels = _quoted(path, ""), "gray16be" if deep else "gray"
    # Without passthrough, ffmpeg repeats or drops frames to keep a steady rate.
    convert = f"ffmpeg -i {_quoted(path)} -fps_mode passthrough -pix_fmt {pixels} {folder}/%06d.png"
    return f"Convert it to a folder of grey frames: mkdir {folder} && {convert}"


def by_imagemagick(path: Path) -> str:
    """The remedy for a TIFF stack, of which ffmpeg would convert only the first page."""
    return f"Convert it to grey with ImageMagick: magick {_quoted(path)} -colorspace Gray {_quoted(path, '.tif')}"


def by_numpy(path: Path, dataset: str | None = None) -> str:
    """The remedy for a .npy file or an HDF5 `dataset`, which ffmpeg cannot read."""
    if dataset is None:
        modules, array = "numpy, sys", "numpy.load(sys.argv[1])"
    else:
        modules, array = "h5py, numpy, sys", f"h5py.File(sys.argv[1])[{json.dumps(dataset, ensure_ascii=False)}]"
    code = shlex.quote(f"import {modules}; numpy.save(sys.argv[2], {array}[..., 1])")
    return f"Save its green channel: python -c {code} {_quoted(path)} {_quoted(path, '.npy')}"
