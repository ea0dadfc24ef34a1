"""Files that a careless reader would take wrongly, and without a word."""

import shutil
import subprocess
import sys

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

from tests.files.test_containers import CUBE, START_NS, START_TICKS, hdf5, npy, ser
from wfs_server.errors import InputError
from wfs_server.files.frames import FrameFiles
from wfs_server.files.tables import read_pairs

COLOUR = np.stack([CUBE // 2, CUBE, CUBE // 3], axis=-1)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "the frames"


def read(path, expected=CUBE, **options):
    """Checks the frames, and returns the notes as one text."""
    frames = FrameFiles([path], **options)
    assert len(frames) == len(expected)
    np.testing.assert_array_equal(list(frames), expected)
    return " ".join(frames.notes)


def times(path):
    return [ns for _, ns in FrameFiles([path]).timing(0).stamps]


@pytest.mark.parametrize(
    "cards",
    [
        {"CDELT3": 1.0, "PC3_3": 0.5},
        {"CDELT3": 2.0, "PC3_3": 0.25, "CD3_3": 7.0},
        {"PC3_3": 500, "CUNIT3": "ms"},
        {"CD3_3": 0.5, "CDELT3": 1.0},
        {"CD3_3": 0.0, "CDELT3": 0.5},
        {"CDELT3": 0.5 / 60, "TIMEUNIT": "min"},
        {"CD3_3": 0.5 / 86400, "TIMEUNIT": "d"},
        {"CDELT3": 0.5, "CUNIT3": "s", "TIMEUNIT": "d"},
        {"PC3_3": 1.0, "FPS": 2},
    ],
)
def test_the_cadence_follows_the_wcs_rules(path, cards):
    fits.writeto(path, CUBE, fits.Header({"DATE-OBS": "2024-05-01T09:00:00", "CTYPE3": "UTC"} | cards))
    assert times(path) == [START_NS + k * 500_000_000 for k in range(6)]


@pytest.mark.parametrize("target", ["/run/data", "/run"])
def test_frames_behind_an_external_link_come_before_a_flat(path, target):
    hdf5(path.with_name("part.h5"), {"run/data": CUBE})
    with h5py.File(path, "w") as file:
        file.attrs["DATE-OBS"] = "2024-05-01T09:00:00"
        file["flat"] = CUBE[0]
        file["frames"] = h5py.ExternalLink("part.h5", target)
        file["images"] = h5py.ExternalLink("part.h5", target)
    read(path)
    assert times(path)[0] == START_NS
    path.with_name("part.h5").unlink()
    with pytest.raises(InputError, match=r"/frames is a link to .* in part.h5"):
        FrameFiles([path])


@pytest.mark.parametrize("virtual", [False, True])
def test_a_folder_gives_the_frames_of_linked_parts_once(tmp_path, virtual):
    layout = h5py.VirtualLayout(CUBE.shape, "u2")
    with h5py.File(tmp_path / "run.h5", "w") as file:
        for first in (0, 3):
            hdf5(tmp_path / f"part{first}.h5", {"data": CUBE[first : first + 3]})
            layout[first : first + 3] = h5py.VirtualSource(f"part{first}.h5", "data", (3, 10, 14))
            if not virtual:
                file[f"data_{first}"] = h5py.ExternalLink(f"part{first}.h5", "data")
        if virtual:
            file.create_virtual_dataset("data", layout)
    hdf5(tmp_path / "second run.h5", {"data": CUBE + 1})
    assert "part3.h5" in read(tmp_path, np.concatenate([CUBE, CUBE + 1]))


def test_other_links_neither_repeat_nor_hide_the_frames(path):
    hdf5(path.with_name("other.h5"), {"data": CUBE + 1})
    with h5py.File(path, "w") as file:
        file["wfs"] = CUBE
        file["data"] = h5py.SoftLink("/wfs")
        file["entry/top"] = h5py.SoftLink("/")
        file["circle"] = h5py.SoftLink("/circle")
        file["logbook"] = h5py.ExternalLink("gone.h5", "/")
        file["context"] = h5py.ExternalLink("other.h5", "/data")
    notes = read(path)
    assert "/logbook" in notes
    assert "/context" in notes


@pytest.mark.parametrize("length", [6, 9])
def test_a_virtual_dataset_needs_all_its_sources(path, length):
    layout = h5py.VirtualLayout((length, 10, 14), "u2")
    for first in (0, 3):
        hdf5(path.with_name(f"{first}.h5"), {"data": CUBE[first : first + 3]})
        layout[first : first + 3] = h5py.VirtualSource(f"{first}.h5", "data", (3, 10, 14))
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("data", layout)
    assert bool(read(path)) == (length > 6)
    path.with_name("3.h5").unlink()
    with pytest.raises(InputError, match=r"3\.h5, which is missing"):
        FrameFiles([path])


@pytest.mark.parametrize("chunks", [None, (1, 10, 14), (4, 5, 7)])
def test_frames_that_were_never_written_are_left_out(path, chunks):
    with h5py.File(path, "w") as file:
        file.create_dataset("data", (13, 10, 14), "u2", chunks=chunks)
    with pytest.raises(InputError, match="no frame was ever written"):
        FrameFiles([path])
    with h5py.File(path, "a") as file:
        file["data"][:6] = CUBE
    assert "the last 7 frames" in read(path)


def test_an_unwritten_frame_among_written_ones_keeps_its_place_and_is_named(path):
    with h5py.File(path, "w") as file:
        data = file.create_dataset("data", CUBE.shape, "u2", chunks=(1, 10, 14))
        data[:2], data[3:] = CUBE[:2], CUBE[3:]
    expected = CUBE.copy()
    expected[2] = 0
    assert "from frame 2" in read(path, expected)


@pytest.mark.parametrize(
    ("stored", "shape", "expected"),
    [
        (CUBE.swapaxes(1, 2), None, CUBE),
        (CUBE.swapaxes(1, 2), (10, 14), CUBE),
        (CUBE[..., :10].swapaxes(1, 2), (10, 10), CUBE[..., :10]),
        (CUBE, (10, 14), CUBE),
    ],
)
def test_matlabs_reversed_axes_are_turned_back(path, stored, shape, expected):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("cube", data=stored).attrs["MATLAB_class"] = np.bytes_("uint16")
    read(path, expected, shape=shape)


@pytest.mark.parametrize("each", [1, 3])
def test_a_split_imagej_run_is_read_whole(path, each):
    path.mkdir()
    for first in range(0, 6, each):
        text = "ImageJ=1.51\nimages=6\nframes=6\n"
        part = CUBE[first : first + each]
        tifffile.imwrite(path / f"{first}.tif", part, description=text, metadata=None, photometric="minisblack")
    assert "split run" in read(path)


def test_a_black_palette_gives_its_indices(path):
    indices = CUBE[0].astype("u1")
    tifffile.imwrite(path, indices, photometric="palette", colormap=np.zeros((3, 256), "u2"))
    assert "palette is blank" in read(path, [indices])


def test_a_tiffs_date_tag_dates_its_first_frame(path):
    tifffile.imwrite(path, CUBE, datetime="2024:05:01 09:00:00")
    assert times(path)[0] == START_NS
    assert "taken to be UTC" in FrameFiles([path]).timing(0).warnings[0]


def test_exifs_time_of_exposure_comes_before_the_date_tag(path):
    exposure = {36867: "2024:05:01 11:00:00", 37521: "25", 36881: "+02:00"}
    Image.fromarray(CUBE[0]).save(path, "TIFF", tiffinfo={306: "2025:01:01 00:00:00", 34665: exposure})
    assert times(path) == [START_NS + 250_000_000]


@pytest.mark.parametrize("ending", ["nothing", "stamps", "half a frame"])
def test_a_ser_with_no_count_is_counted_by_its_size(path, ending):
    cube = np.tile(CUBE, (10, 1, 1))
    ser(path, cube, ticks=START_TICKS + np.arange(60) if ending == "stamps" else ())
    content = bytearray(path.read_bytes())
    content[38:42] = bytes(4)
    path.write_bytes(content + bytes(140 if ending == "half a frame" else 0))
    assert "the 60 that its size shows" in read(path, cube)
    if ending == "stamps":
        assert times(path)[-1] == START_NS + 5900


@pytest.mark.parametrize("largest", [255, 4095, 65535])
def test_a_pgm_gives_its_counts_unscaled(path, largest):
    cube = CUBE.astype("u1" if largest == 255 else ">u2")
    header = f"\n# from a camera\n14 10\n{largest}\n".encode()
    path.write_bytes(b"P2" + header + " ".join(map(str, cube[0].ravel())).encode())
    read(path, cube[:1])
    path.write_bytes(b"".join(b"P5" + header + frame.tobytes() for frame in cube))
    read(path, cube)
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(InputError, match="truncated"):
        FrameFiles([path])


def test_a_folder_of_pgms_from_pillow_is_read(tmp_path):
    for number, frame in enumerate(CUBE):
        Image.fromarray(frame.astype("i4")).save(tmp_path / f"{number}.pgm")
    read(tmp_path)


@pytest.mark.parametrize(
    "head", [b"RIFF\0\1\0\0AVI LIST", b"\0\0\0\x20ftypisom", b"\x1aE\xdf\xa3", b"\xff\xd8\xff\xe0"]
)
def test_a_refused_video_gets_a_command(path, head):
    path.write_bytes(head + bytes(100))
    with pytest.raises(InputError) as refusal:
        FrameFiles([path])
    assert f"ffmpeg -i '{path}' " in str(refusal.value)


@pytest.mark.parametrize(
    ("program", "write", "ending", "count"),
    [
        ("python", lambda p: npy(p, COLOUR), ".npy", 6),
        ("python", lambda p: hdf5(p, {"data": COLOUR}), ".npy", 6),
        ("magick", lambda p: tifffile.imwrite(p, COLOUR, photometric="rgb"), ".tif", 6),
        ("ffmpeg", lambda p: p.write_bytes(imagecodecs.png_encode(COLOUR[0])), "", 1),
        ("ffmpeg", lambda p: ser(p, COLOUR), "", 6),
    ],
)
def test_the_command_for_a_colour_file_converts_it(path, program, write, ending, count):
    write(path)
    with pytest.raises(InputError, match=f"in colour.*{program} ") as refusal:
        list(FrameFiles([path]))
    if program != "python" and not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    command = str(refusal.value).rpartition(": ")[2].replace("python -c", f"{sys.executable} -c")
    subprocess.run(["sh", "-c", command], check=True, capture_output=True, stdin=subprocess.DEVNULL)
    # Each program weights the channels in its own way, and green the most.
    frames = list(FrameFiles([path.with_name(f"{path.name}-grey{ending}")]))
    np.testing.assert_allclose(frames, CUBE[:count], rtol=0.3)


@pytest.mark.parametrize(
    "text",
    [
        "index,x,y,note\n0,20.5,21.5,rim; dusty\n1,60.5,21.5,good\n",
        "x,y,note; free text\n20.5,21.5,a|b\n60.5,21.5,c\td\n",
        "x;y;note\n20,5;21,5;rim\tdusty\n60,5;21,5;1,2\n",
        "x y note\n20.5 21.5 rim;dusty\n60.5 21.5 good,clean\n",
        "Lenslets 2024, May 5\n20.5 21.5\n60.5 21.5\n",
        'x,y,note\r\n20.5,21.5,"dusty,\nsee ""log"" 3"\r\n60.5,21.5,good\r\n',
        'note;x;y\n"at the\nrim";20,5;21,5\ngood;60,5;21,5\n',
        '"y\n(px)","x\n(px)"\n21.5,20.5\n21.5,60.5\n',
        'x,y,note\n20.5,21.5,"\n60.5,21.5,"\n',
    ],
)
def test_a_mark_in_a_note_loses_no_row(path, text):
    path.write_text(text)
    np.testing.assert_array_equal(read_pairs(path), [[20.5, 21.5], [60.5, 21.5]])


def test_a_refusal_below_a_cell_of_two_lines_names_the_files_own_line(path):
    path.write_text('x,y,note\n20.5,21.5,"at the\nrim"\n60.5,oops,good\n')
    with pytest.raises(InputError, match="line 4"):
        read_pairs(path)


def test_pgms_beside_a_fits_cube_are_previews(tmp_path):
    fits.writeto(tmp_path / "cube.fits", CUBE)
    for number in range(2):
        Image.fromarray(CUBE[number].astype("u1")).save(tmp_path / f"{number}.pgm")
    read(tmp_path)
