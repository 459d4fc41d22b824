"""Storage that fails, and URIs that hold more than a path, with the real clients."""

import asyncio
import io
import itertools
import json
import os
import threading
import zipfile

import numpy as np
import pytest

import raybary
from raybary import InputError, RunError
from raybary.storage.filesystem import Location, expanded, failures
from raybary.storage.filesystem.uris import inside
from tests.cluster.proxy import Proxy, s3_error

FILES = [f"x\n{index}\n{index + 2}\n".encode() for index in range(4)]  # their barycenter's mean is 2.5
KINDS = pytest.mark.parametrize("kind", ["LIST", "HEAD", "GET", "PUT", "DELETE"])


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(failures, "PAUSES", (0.0, 0.0))
    monkeypatch.setattr("raybary.interface.report.barycenter_page", lambda *_: "a page")


@pytest.fixture
def folder(s3):
    uri = s3.uri()
    for index, content in enumerate(FILES):
        Location.of(f"{uri}/in/{index}/draws.csv", s3.options).write(content)
    return uri


@pytest.fixture
def proxy(s3):
    with Proxy(s3.ports["-s3.port"]) as proxy:
        proxy.options = {**s3.options, "endpoint_url": proxy.endpoint}
        yield proxy


def mean_of(pattern, options, out=None):
    return raybary.barycenter(pattern, 1, storage_options=options, out=out, backend="threads").points.item()


def is_kind(kind, seen):
    return seen == kind or (kind, seen) == ("DELETE", "POST")  # s3fs deletes in bulk


@KINDS
@pytest.mark.parametrize("fault", [s3_error(500, "InternalError"), s3_error(502, "BadGateway")], ids=["500", "502"])
def test_any_one_request_may_fail(s3, folder, proxy, kind, fault):
    assert mean_of(f"{folder}/in/*/*.csv", proxy.options, s3.uri()) == 2.5
    total = sum(is_kind(kind, seen) for seen, _ in proxy.seen)
    assert total
    for chosen in range(fault[0] % 3, total, 3) if total > 6 else range(total):
        numbers = itertools.count()
        proxy.fault = lambda seen, _, n=numbers, c=chosen: fault if is_kind(kind, seen) and next(n) == c else None
        assert mean_of(f"{folder}/in/*/*.csv", proxy.options, out := s3.uri()) == 2.5
        assert raybary.load(out, storage_options=s3.options).points.item() == 2.5


@KINDS
def test_a_kind_of_request_that_fails_for_good_is_an_error(s3, folder, proxy, kind):
    proxy.fault = lambda seen, _: s3_error(500, "InternalError") if is_kind(kind, seen) else None
    with pytest.raises((RunError, InputError), match="Check that the storage is up"):
        mean_of(f"{folder}/in/*/*.csv", proxy.options, s3.uri())


@pytest.mark.parametrize("pattern", ["in/*/draws.csv", "in/*/*.csv", "**/*.csv", "in/**"])
@pytest.mark.parametrize("fault", [s3_error(500, "InternalError"), s3_error(403, "AccessDenied")], ids=["500", "403"])
def test_one_folder_that_cannot_be_listed_never_drops_a_subset(folder, proxy, pattern, fault):
    assert mean_of(f"{folder}/{pattern}", proxy.options) == 2.5
    proxy.fault = lambda _, target: fault if "in/2/" in target.replace("%2F", "/") else None
    with pytest.raises((RunError, InputError), match="in/2"):
        mean_of(f"{folder}/{pattern}", proxy.options)


@pytest.mark.parametrize("pattern", ["*/draws.csv", "*/*.csv", "**/*.csv"])
def test_nor_does_a_local_folder_that_cannot_be_read(tmp_path, monkeypatch, pattern):
    for index, content in enumerate(FILES):
        Location.of(tmp_path / f"{index}/draws.csv").write(content)
    monkeypatch.chdir(tmp_path)
    assert expanded(pattern) == [f"{index}/draws.csv" for index in range(4)]
    user = os.geteuid()
    for path in (tmp_path, *tmp_path.parents) if user == 0 else ():
        if "pytest" in str(path):
            path.chmod(0o755)
    (tmp_path / "2").chmod(0)
    os.seteuid(user or 65534)  # no permission stops root
    try:
        with pytest.raises(InputError, match="2 cannot be listed: Permission denied"):
            expanded(pattern)
    finally:
        os.seteuid(user)
        (tmp_path / "2").chmod(0o755)


def test_an_expired_token_fails_at_once_with_its_cause(folder, proxy):
    proxy.fault = lambda *_: s3_error(400, "ExpiredToken", "The provided token has expired.")
    with pytest.raises(InputError, match="token has expired"):
        mean_of(f"{folder}/in/0/draws.csv", proxy.options)
    assert len({*proxy.seen}) == len(proxy.seen) <= 3


def test_gcsfs_refusal_fails_at_once_with_its_cause():
    with Proxy() as server:
        server.fault = lambda *_: (
            403,
            json.dumps({"error": {"code": 403, "message": "no storage.objects.get"}}).encode(),
        )
        with pytest.raises(InputError, match=r"no storage\.objects\.get"):
            mean_of("gs://bucket/a.csv", {"token": "anon", "endpoint_url": server.endpoint})
        assert len(server.seen) <= 6


@pytest.mark.parametrize(
    ("status", "kind", "words"), [(503, RunError, "is up"), (403, InputError, "403"), (404, InputError, "not exist")]
)
def test_a_web_servers_failure_is_not_a_missing_file(status, kind, words):
    with Proxy() as server, pytest.raises(kind, match=words):
        server.fault = lambda *_: (status, b"")
        mean_of(f"{server.endpoint}/a.csv", None)


@pytest.mark.parametrize("nested", [pytest.param(False, marks=pytest.mark.slow), True])
def test_chained_uris_reach_the_actors_whole(cluster, s3, folder, nested):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for index, content in enumerate(FILES):
            archive.writestr(f"{index}.csv", content)
    Location.of(f"{folder}/all.zip", s3.options).write(packed.getvalue())
    chains = [f"zip://*.csv::{folder}/all.zip", f"simplecache::{folder}/in/*/draws.csv", f"zip://?.csv::{folder}/*.zip"]
    options = {"s3": s3.options} if nested else s3.options
    assert [mean_of(chain, options) for chain in chains] == [2.5] * 3
    assert raybary.barycenter(chains, 1, storage_options=options, address=cluster.address).points.item() == 2.5


def test_a_cache_never_serves_a_file_that_has_changed(s3, folder):
    assert mean_of(uri := f"simplecache::{folder}/in/0/draws.csv", s3.options) == 1
    Location.of(f"{folder}/in/0/draws.csv", s3.options).write(FILES[3])
    assert mean_of(uri, s3.options) == 4


def test_an_archive_in_the_working_folder(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with zipfile.ZipFile("all.zip", "w") as archive:
        archive.writestr("a/1.csv", FILES[1])
    assert raybary.barycenter("zip://*/*.csv::all.zip", 1, address=cluster.address).points.item() == 2


def test_a_name_goes_before_a_query_and_after_an_account():
    assert inside("abfs://box@account.dfs.core.windows.net/in", "a") == "abfs://box@account.dfs.core.windows.net/in/a"
    assert inside("webdav://host/in/?token=1", "a") == "webdav://host/in/a?token=1"


@pytest.fixture
def sftp(tmp_path):
    """A real server, whose URI holds a user, a password and a port."""
    import asyncssh

    class Server(asyncssh.SSHServer):
        def password_auth_supported(self):
            return True

        def validate_password(self, user, password):
            return password == "hunter2"

    async def listen():
        keys = [asyncssh.generate_private_key("ssh-ed25519")]
        return await asyncssh.listen("127.0.0.1", 0, server_factory=Server, server_host_keys=keys, sftp_factory=True)

    loop = asyncio.new_event_loop()
    server = loop.run_until_complete(listen())
    threading.Thread(target=loop.run_forever, daemon=True).start()
    yield f"sftp://me:hunter2@127.0.0.1:{server.get_port()}{tmp_path}"
    loop.call_soon_threadsafe(server.close)


def test_sftp_in_and_out(sftp, tmp_path):
    options = {"look_for_keys": False, "allow_agent": False}
    for index, content in enumerate(FILES):
        Location.of(f"{sftp}/in/{index}/draws.csv", options).write(content)
    assert mean_of(f"{sftp}/in/*/*.csv", options, f"{sftp}/new/folders/run") == 2.5
    raybary.supersample(np.ones(3), 1, out=f"{sftp}/new/folders/run", overwrite=True, storage_options=options)
    assert raybary.load(tmp_path / "new/folders/run").points.item() == 1
    assert "hunter2" not in (tmp_path / "new/folders/run/run.json").read_text()
    with pytest.raises(InputError, match="Authentication failed"):
        mean_of(f"{sftp.replace('hunter2', 'wrong')}/in/0", options)
