"""`Location` against a real S3 server."""

import threading

import pytest

from raybary.errors import InputError, RunError
from raybary.storage.filesystem import Location, expanded, failures, redact


@pytest.fixture(params=["local", "s3"])
def folder(request, tmp_path):
    if request.param == "local":
        return Location.of(tmp_path / "a folder")
    s3 = request.getfixturevalue("s3")
    return Location.of(f"{s3.uri()}/a folder/", s3.options)


def test_files_are_written_listed_read_and_removed(folder):
    names = ["b[1].csv", "a.csv", "é $'.csv"]
    assert not folder.exists()
    for name in [*names, "deeper/c.csv"]:
        (folder / name).write(name.encode())
    assert [file.read().decode() for file in folder.files()] == sorted(names)
    (folder / "a.csv").remove()
    (folder / "a.csv").remove()
    assert not (folder / "a.csv").exists()
    with pytest.raises(FileNotFoundError):
        (folder / "a.csv").read()
    with pytest.raises(NotADirectoryError):
        (folder / "b[1].csv").files()


def test_a_pattern_gives_uris_that_open(s3):
    uri = s3.uri()
    for name in ["2.csv", "1.csv", "notes.txt", "deeper/3.csv"]:
        Location.of(f"{uri}/{name}", s3.options).write(b"x")
    assert expanded(f"{uri}/*.csv", s3.options) == [f"{uri}/1.csv", f"{uri}/2.csv"]
    assert expanded(f"{uri}/*.npy", s3.options) == []


def test_another_clients_write_is_seen(s3):
    uri = s3.uri()
    ours, theirs = Location.of(uri, s3.options), Location.of(uri, {**s3.options, "skip_instance_cache": True})
    (ours / "first").write(b"1")
    assert len(ours.files()) == 1
    (theirs / "second").write(b"2")
    assert len(ours.files()) == 2


def test_lasting_errors_are_not_retried(s3, monkeypatch):
    monkeypatch.setattr(failures, "PAUSES", ())  # what is retried now ends as a RunError
    with pytest.raises(PermissionError):
        Location.of(s3.uri(), {**s3.options, "secret": "wrong"}).exists()
    with pytest.raises(PermissionError, match="no credentials"):
        Location.of(s3.uri(), {"endpoint_url": s3.endpoint}).exists()
    with pytest.raises(InputError, match="'secrt'") as caught:
        Location.of(s3.uri(), {**s3.options, "secrt": "hunter2"}).exists()
    assert "hunter2" not in str(caught.value)
    with pytest.raises(InputError, match="Invalid bucket name"):
        Location.of("s3://no spaces/file", s3.options).read()


def test_storage_that_is_down_is_not_taken_for_empty(s3, monkeypatch):
    monkeypatch.setattr(failures, "PAUSES", (0.0,))
    folder = Location.of(s3.uri(), s3.options)
    with s3.down():
        for action in (
            folder.exists,
            folder.files,
            lambda: expanded(f"{folder.label}/*.csv", s3.options),
            (folder / "file").remove,
        ):
            with pytest.raises(RunError, match="Check that the storage is up"):
                action()


def test_a_read_waits_for_storage_to_come_back(s3):
    file = Location.of(s3.uri(), s3.options) / "file"
    file.write(b"kept")
    s3.stop()
    restart = threading.Timer(1, s3.start)
    restart.start()
    try:
        assert file.read() == b"kept"
    finally:
        restart.join()


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("sftp://user:hunter2@host/a.csv", "sftp://host/a.csv"),
        ("s3://KEY:hun/ter2@bucket/a.csv", "s3://bucket/a.csv"),
        ("could not read https://host/a.csv?Signature=hunter2 today", "could not read https://host/a.csv today"),
        ("http://host:8333/me@work/a.csv", "http://host:8333/me@work/a.csv"),
        ("abfs://box@account.dfs.core.windows.net/a", "abfs://box@account.dfs.core.windows.net/a"),
        ("zip://a.csv::sftp://user:hunter2@host/a.zip", "zip://a.csv::sftp://host/a.zip"),
        ("s3://bucket/subset_?.csv", "s3://bucket/subset_?.csv"),
    ],
)
def test_credentials_are_redacted(text, shown):
    assert redact(text) == shown
