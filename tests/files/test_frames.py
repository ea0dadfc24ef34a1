import gzip

import numpy as np
import pytest
from astropy.io import fits

from wfs_server.errors import InputError
from wfs_server.files.frames import FitsFrames

CUBE = np.random.default_rng(0).integers(0, 4096, (12, 30, 40)).astype("u2")


def scaled():
    hdu = fits.PrimaryHDU(CUBE.astype(float))
    hdu.scale("int16", bscale=0.25, bzero=2000)
    return [hdu]


LAYOUTS = {
    **{
        dtype: lambda dtype=dtype: [fits.PrimaryHDU(CUBE.astype(dtype))]
        for dtype in ("u2", "i2", "i4", "u4", "f4", "f8")
    },
    "scaled": scaled,
    "four axes": lambda: [fits.PrimaryHDU(CUBE.reshape(3, 4, 30, 40))],
    "empty primary": lambda: [fits.PrimaryHDU(), fits.BinTableHDU(np.zeros(2, [("a", "i4")])), fits.ImageHDU(CUBE)],
    "extensions": lambda: [fits.PrimaryHDU(), *map(fits.ImageHDU, CUBE)],
    "tiled": lambda: [fits.PrimaryHDU(), fits.CompImageHDU(CUBE)],
    "tiled extensions": lambda: [fits.PrimaryHDU(), *(fits.CompImageHDU(f, compression_type="GZIP_2") for f in CUBE)],
}


def write(path, layout, zipped=False):
    fits.HDUList(LAYOUTS[layout]()).writeto(path)
    if zipped:
        path.write_bytes(gzip.compress(path.read_bytes()))
    return path


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_way_of_saving_a_cube_reads_the_same(tmp_path, layout, zipped):
    frames = FitsFrames([write(tmp_path / "cube.fits", layout, zipped)], (30, 40))
    assert len(frames) == 12
    np.testing.assert_array_equal(list(frames), CUBE)


def test_a_folder_or_a_pattern_reads_in_natural_order_with_each_files_own_date(tmp_path):
    for number, frame in enumerate(CUBE):
        fits.writeto(
            tmp_path / f"f{number}.fits", frame, fits.Header({"DATE-OBS": f"1970-01-02T00:00:{2 * number:02}"})
        )
    for name in (tmp_path, tmp_path / "f*.fits"):
        np.testing.assert_array_equal(list(FitsFrames([name])), CUBE)
    assert list(FitsFrames([tmp_path]).times(100)[0]) == [86400 + 2 * number for number in range(12)]


def test_a_blank_pixel_becomes_nan(tmp_path):
    fits.writeto(tmp_path / "f.fits", np.array([[1, -99]], "i2"), fits.Header({"BLANK": -99}))
    np.testing.assert_array_equal(next(iter(FitsFrames([tmp_path / "f.fits"]))), [[1, np.nan]])


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("layout", ["u2", "extensions", "tiled", "empty primary"])
def test_a_file_cut_anywhere_inside_a_header_or_an_image_is_named_as_truncated(tmp_path, layout, zipped):
    content = write(path := tmp_path / "cube.fits", layout, zipped).read_bytes()
    for length in (300, 3000, 6100, 9000, len(content) * 3 // 4 + 7):
        path.write_bytes(content[:length])
        if zipped or length != 6100 or layout != "empty primary":
            with pytest.raises(InputError, match=r"cube\.fits: the file is truncated"):
                list(FitsFrames([path]))


def test_other_faults_are_named(tmp_path):
    with pytest.raises(InputError, match=r"cube.fits: HDU 0 has the shape \[30, 40\].*camera.shape = \[40, 30\]"):
        FitsFrames([write(tmp_path / "cube.fits", "u2")], (40, 30))
    with pytest.raises(InputError, match=r"absent\.fits: no such file"):
        FitsFrames([tmp_path / "absent.fits"])
    content = write(path := tmp_path / "tiled.fits", "tiled extensions").read_bytes()
    path.write_bytes(content[:6200] + bytes(800) + content[7000:])
    with pytest.raises(InputError, match=r"tiled\.fits: cannot read it: it is damaged"):
        list(FitsFrames([path]))
