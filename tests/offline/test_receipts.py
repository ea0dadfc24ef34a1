from wfs_server import Config
from wfs_server.offline import receipts
from wfs_server.offline.job import Job


def test_the_mark_of_the_code_goes_by_its_text_and_not_by_its_place(tmp_path):
    for name, text in {"here": "x = 1", "there": "x = 1", "other": "x = 2"}.items():
        (tmp_path / name / "sensor").mkdir(parents=True)
        (tmp_path / name / "sensor/a.py").write_text(text)
    here, there, other = (receipts.digest_of_code(tmp_path / name) for name in ("here", "there", "other"))
    assert here == there != other


def test_an_output_of_other_code_with_the_same_version_is_stale(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    job = Job(config=Config(), frames=[], output=tmp_path)
    mark = receipts.digest_of_settings(job)
    assert receipts.digest_of_settings(job) == mark
    monkeypatch.setattr(receipts, "digest_of_code", lambda: "other")
    assert receipts.digest_of_settings(job) != mark
