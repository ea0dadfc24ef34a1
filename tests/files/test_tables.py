import contextlib

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.scenes import shared_file
from wfs_server.errors import InputError
from wfs_server.files.tables import read_pairs

PAIRS = np.array([[0.1, -0.2], [0.3, 0.4], [-0.5, 0.6]])
TEXTS = {
    "bare": "0.1 -0.2\n.3 .4\n-5e-1 +0.6\n",
    "two rows": "0.1, 0.3, -0.5\n-0.2, 0.4, 0.6\n",
    "two named rows": "y,-0.2,0.4,0.6\nx,0.1,0.3,-0.5\n",
    "y first": "y,x\n-0.2,0.1\n0.4,0.3\n0.6,-0.5\n",
    "y first, in a comment": "# made in 2024\n# tiltY tiltX\n-0.2 0.1\n0.4 0.3 # checked\n0.6 -0.5\n",
    "px": "x_px,y_px\n0.2,-0.4\n0.6,0.8\n-1,1.2\n",
    "units in brackets": "Y (mas)  X [arcsec]\n-200 0.1\n400 0.3\n600 -0.5\n",
    "a row of units": "x,y\npx,px\n0.2,-0.4\n0.6,0.8\n-1,1.2\n",
    "quoted": '"x","y"\n"0.1","−0.2"\n"0.3","0.4"\n"-0.5","0.6"\n',
    "indexed": ",x,y\n0,0.1,-0.2\n1,0.3,0.4\n2,-0.5,0.6\n",
    "spaces after commas": "n, x, y\n-, arcsec, arcsec\n0, 0.1, -0.2\n1, 0.3, 0.4\n2, -0.5, 0.6\n",
    "indexed by R": '"x" "y"\n"1" 0.1 -0.2\n"2" 0.3 0.4\n"3" -0.5 0.6\n',
    "indexed with no header": "1 0.1 -0.2\n2 0.3 0.4\n3 -0.5 0.6\n",
    "sorted by something else": "subaperture,x,y,note\n2,-0.5,0.6,low\n0,0.1,-0.2,\n1,0.3,0.4,ok\n",
    "decimal commas and tabs": "x\ty\n0,1\t-0,2\n0,3\t0,4\n-0,5\t0,6\n",
    "a spreadsheet": "sep=;\nOffsets of 1 May;;\n;;\n;x;y\n;0,1;-0,2\n;0,3;0,4\n;-0,5;0,6\n;;\n",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", TEXTS)
def test_a_text_table_goes_by_its_header(tmp_path, name, encoding):
    (tmp_path / "t").write_text(TEXTS[name], encoding=encoding, newline="\r\n")
    assert read_pairs(tmp_path / "t", "arcsec", 0.5) == pytest.approx(PAIRS)


@pytest.mark.parametrize(
    "hdu",
    [
        fits.ImageHDU(PAIRS),
        fits.ImageHDU(2 * PAIRS.T, fits.Header({"BUNIT": "pixel"})),
        fits.table_to_hdu(Table([[1, 2, 3], *(2 * PAIRS.T[::-1])], names=["ID", "Y", "X"], units=[None, "pix", "pix"])),
    ],
)
def test_fits_images_and_tables(tmp_path, hdu):
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(tmp_path / "t.fits")
    assert read_pairs(tmp_path / "t.fits", "arcsec", 0.5) == pytest.approx(PAIRS)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x,y\nN/A,-0.2\n0.3,0.4\n", "line 2, column x holds 'N/A'"),
        ("x,y\nN/A,N/A\n0.3,0.4\n", "line 2, column x holds 'N/A'"),
        ("x,y\n0.1,\n0.3,0.4\n", "line 2, column y holds ''"),
        ("1 2\n3 nan\n", "line 2, column 2 holds 'nan'"),
        ("x,y\n0,1,-0,2\n", "line 2 has more cells"),
        ("x\ty\n1,234\t0.5\n", "one decimal mark"),
        ("x_mm,y_mm\n1,2\n", "'x_mm' is not in px"),
        ("x_arcsec,y_arcsec\n1,2\n", "is not in px"),
        ("x,y,dx,dy\n1,2,3,4\n", "more than one pair"),
        ("id,x,y\n1,2,3\n1,4,5\n", "repeats a number"),
        ("id,x,y\n1,2,3\nTotal,2,3\n", "line 3, column id holds 'Total'"),
        ("id,x\n0,2\n1,3\n", "names only one"),
        ("", "x and y for each"),
    ],
)
def test_what_could_be_misread_is_refused_by_name(tmp_path, text, words):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=f"t.csv: .*{words}"):
        read_pairs(tmp_path / "t.csv")


@pytest.mark.parametrize("name", ["decimal-comma.txt", "in-pixels.csv", "indexed.csv", "quoted.csv", "y-first.csv"])
def test_the_shared_cases(name):
    assert read_pairs(shared_file(f"cases/files/offsets-{name}"), "arcsec", 0.41) == pytest.approx(PAIRS[:2], abs=1e-6)


@settings(max_examples=400)
@given(
    st.sampled_from(list(TEXTS.values())), st.integers(0, 60), st.text('xy,;\t"#\n\r 0.1-e²\0', max_size=6) | st.text()
)
def test_any_text_gives_pairs_or_a_clear_refusal(tmp_path_factory, text, place, insertion):
    path = tmp_path_factory.getbasetemp() / "fuzz.csv"
    path.write_text(text[:place] + insertion + text[place + 2 :], encoding="utf-8")
    with contextlib.suppress(InputError):
        pairs = read_pairs(path, "arcsec", 0.5)
        assert pairs.shape[1] == 2
        assert np.isfinite(pairs).all()


@pytest.mark.parametrize("failed", ["#DIV/0!", "#N/A", "#VALUE!", "#NAME?", "#####"])
@pytest.mark.parametrize("rows", ["{},0.2\n0.3,0.4\n0.5,0.6\n", "0.1,0.2\n{},0.4\n0.5,0.6\n"], ids=["first", "later"])
def test_a_row_that_starts_with_a_spreadsheets_error_is_refused_and_not_taken_for_a_comment(failed, rows, tmp_path):
    (tmp_path / "table.csv").write_text("x,y\n" + rows.format(failed))
    with pytest.raises(InputError, match="not a number"):
        read_pairs(tmp_path / "table.csv")
