import math
from pathlib import Path

import pytest

from wfs_server.cli.common import read_config
from wfs_server.config import Config, dump_config, load_config, parse_config
from wfs_server.config.reader import load_as_written
from wfs_server.errors import ConfigError
from wfs_server.resources import shipped

TEXT = '# Größe\n[sensor]\nmismatch = "adf2"\nwindow = 20\n'


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "lab.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(path)

    return read


def test_the_default_file_holds_the_defaults_and_is_found_from_anywhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert load_config() == load_config("sst85.toml") == load_config("config/sst85.toml") == Config()


@pytest.mark.parametrize("path", sorted(shipped("config").glob("*.toml")), ids=lambda path: path.name)
def test_every_example_reads_and_survives_being_written(tmp_path, path, read):
    read(dump_config(load_config(path)))
    assert load_as_written(tmp_path / "lab.toml") == load_config(path)


def test_the_85_hexagons_are_the_documented_lattice_points_in_row_order():
    steps = range(-9, 10)
    points = [(i + j / 2, j * math.sqrt(3) / 2) for j in steps for i in steps if i * i + i * j + j * j <= 21]
    expected = [pytest.approx((239.5 + 48 * x, 231.5 + 48 * y)) for x, y in points]
    assert Config().geometry.points() == expected


def test_a_square_lattice_turns_from_x_toward_y_and_keeps_its_order():
    geometry = {"layout": "square", "count": 4, "pitch": 60, "centre": [200, 200], "rotation": 90}
    expected = [(230, 170), (230, 230), (170, 170), (170, 230)]
    assert parse_config({"geometry": geometry}).geometry.points() == [pytest.approx(point) for point in expected]


@pytest.mark.parametrize("layout", ["hex", "square"])
@pytest.mark.parametrize("count", [1, 2, 7, 12, 84, 1232])
def test_any_count_gives_that_many_different_points(layout, count):
    tables = {"geometry": {"layout": layout, "count": count, "centre": [1100, 1100]}, "camera": {"shape": [2200, 2200]}}
    assert len(set(parse_config(tables).geometry.points())) == count


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("utf-16-le"),
        TEXT.replace("adf2", "ADF²"),
        TEXT.replace("adf2", " ADF^2"),
    ],
)
def test_a_file_as_windows_or_the_paper_writes_it_reads_like_a_clean_one(read, content):
    assert read(content) == read(TEXT) != Config()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("[sensor]\nwindwo = 24", ["sensor.windwo", "Did you mean window?"]),
        ("pitch = 48", ["pitch", "under [geometry]"]),
        ("[sensors]", ["sensors", "Did you mean sensor?"]),
        ("sensor = 3", ["sensor = 3", "[sensor]"]),
        ('[sensor]\nwindow = "big"', ['sensor.window = "big"', "integer"]),
        ("[sensor]\nwindow = true", ["sensor.window = true"]),
        ("[sensor]\nsearch = 17", ["sensor.search = 17", "16"]),
        ("[sensor]\nplate_scale = nan", ["sensor.plate_scale", "finite"]),
        ('[sensor]\nmismatch = "ncc"', ["sensor.mismatch", "'adf2'"]),
        ("[geometry]\npitch = 40", ["geometry.pitch = 40", "overlap", "47 or more"]),
        ("[geometry]\ncentre = [200.0, 100.0]", ["leaves the frame", "geometry.centre"]),
        ("[geometry]\ncentre = [200.0]", ["geometry.centre", "two values"]),
        ('[geometry]\nlayout = "list"', ["geometry.centres"]),
        ('[geometry]\nlayout = "list"\ncentres = [[50, 50], [60, 70]]', ["geometry.centres", "0 and 1", "overlap"]),
        ('[camera]\nendpoint = "localhost:5555"', ["camera.endpoint", "tcp://HOST:PORT"]),
        ('[endpoints]\nstatus = "tcp://127.0.0.1:5556"', ["endpoints.status", "endpoints.slopes"]),
        ('[camera]\nhdu = ""', ['camera.hdu = "" is empty', "remove the key"]),
        ('[calibration]\nfolder = ""', ['calibration.folder = "" is empty']),
        ("version = 2", ["version = 2", "version 1"]),
        ("[sensor\n", ["TOML", "line 1"]),
        (TEXT.encode("cp1252"), ["line 1", "UTF-8"]),
    ],
)
def test_a_bad_config_gets_one_line_with_the_file_the_key_and_the_remedy(read, content, words):
    with pytest.raises(ConfigError) as caught:
        read(content)
    assert all(word in str(caught.value) for word in ["lab.toml", *words]), caught.value
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("start", [b"SIMPLE  =   T", b"II*\0\x08", b"\x89PNG\r\n", b"\x93NUMPY\1", b"LUCAM-RECORDER\0"])
def test_a_file_of_frames_given_as_the_config_is_called_that(tmp_path, start):
    (tmp_path / "cube").write_bytes(start + bytes(range(256)))
    with pytest.raises(ConfigError, match=r"cube is a file of frames.*config first"):
        load_config(tmp_path / "cube")


def test_a_command_says_when_a_bare_name_stands_for_a_shipped_example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert read_config(Path("milk.toml")).camera.source == "milk"
    assert f"shipped example {shipped('config') / 'milk.toml'}" in capsys.readouterr().err
    Path("gige.toml").write_text("")
    assert read_config(Path("gige.toml")).camera.source == "zmq"
    assert capsys.readouterr().err == ""
