"""`raybary submit`, to a two-node Ray with a token."""

import json
import os
import shutil
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from click.testing import CliRunner
from packaging.requirements import Requirement

import raybary
from raybary import InputError
from raybary.interface.cli import main
from raybary.interface.jobs.bundle import Uploads, write_bundle
from raybary.interface.jobs.requirements import missing_requirements, sparing_the_rest
from raybary.owners.ray_internals import token_errors
from raybary.storage.filesystem import Location
from tests.cluster.servers import SCRIPTS, free_port, needs_tokens, wait_until

COMBINE = ["combine", "--likelihood", "powered", "--size", "100"]


def submit(address, *words, **options):
    command = [sys.executable, "-m", "raybary", "submit", "--address", address, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, **options)


def test_a_job_from_s3_to_s3_stores_the_draws_of_a_local_run(cluster, s3, subsets, subsets_on_s3):
    out = s3.uri()
    elsewhere = {**os.environ, "RAY_ADDRESS": f"http://127.0.0.1:{free_port()}"}  # --address must win
    done = submit(cluster.dashboard, "--", *COMBINE, subsets_on_s3, "--out", out, env=elsewhere)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "sigma" in done.stdout and "97.5%" in done.stdout
    local = raybary.combine(subsets, likelihood="powered", size=100, backend="threads", workers=1)
    assert np.array_equal(raybary.load(out, storage_options=s3.options).draws, local.draws)


def test_local_inputs_and_odd_words_arrive_and_secrets_show_nowhere(cluster, s3, subsets, tmp_path):
    odd = tmp_path / """it's "$HOME" `id`; é"""
    (odd / "chains").mkdir(parents=True)
    (tmp_path / "here").mkdir()
    for file, name in zip(subsets, ["-a b.csv", "${PATH}.csv", "chains/1.csv", "chains/2.csv"], strict=True):
        shutil.copy(file, odd / name)
    np.save(tmp_path / "here/start.npy", np.random.default_rng(0).random((7, 3)))
    out, password = f"{s3.uri()}/{odd.name}", "hunter2-in-a-variable"
    options = json.dumps({**s3.options, "config_kwargs": {"user_agent_extra": "hunter2-in-an-option"}})
    words = ["barycenter", f"../{odd.name}/*.csv", odd / "chains", "--init=start.npy", "--weights", "1,2,3"]
    words += ["--no-progress", "--out", out, "--storage-options", options]
    environment = {**os.environ, "PASSWORD": password}
    done = submit(cluster.dashboard, "--env", "PASSWORD", *words, cwd=tmp_path / "here", env=environment)
    assert done.returncode == 0, done.stdout + done.stderr

    measures = [f"{odd}/*.csv", odd / "chains"]
    local = raybary.barycenter(measures, init=tmp_path / "here/start.npy", weights=[1, 2, 3], backend="threads")
    assert np.array_equal(raybary.load(out, storage_options=s3.options).points, local.points)
    texts = [done.stdout, done.stderr, Location.of(f"{out}/run.json", s3.options).read().decode()]
    texts += [ray_job(cluster, "list").stdout]
    texts += [log.read_text(errors="replace") for log in cluster.folder.glob("session_2*/logs/**/*") if log.is_file()]
    # Early releases of Ray log the entry point in fewer places.
    assert len(texts) > 20 and sum("raybary_job run" in text for text in texts) >= (3 if token_errors() else 1)
    assert not [text for text in texts for secret in ("hunter2", s3.secret, cluster.token) if secret in text]


@pytest.mark.slow
def test_the_exit_status_is_the_jobs_and_a_variable_reaches_it(cluster, s3, subsets_on_s3):
    # With the wrong secret that --env sends, an input that the cluster could read is refused.
    environment = {**os.environ, "AWS_SECRET_ACCESS_KEY": "wrong"}
    done = submit(cluster.dashboard, "--env", "AWS_SECRET_ACCESS_KEY", *COMBINE, subsets_on_s3, env=environment)
    assert done.returncode == 2
    assert "cannot be listed" in done.stdout and "Traceback" not in done.stdout + done.stderr


def ray_job(cluster, *words):
    command = [SCRIPTS / "ray", "job", *words, "--address", cluster.dashboard]
    return subprocess.run(command, capture_output=True, text=True, check=True)


@pytest.mark.slow
def test_no_wait_prints_an_id_that_ray_knows(cluster, subsets, tmp_path):
    endless = ["--size=300", "--ascent=momentum", "--tolerance=0", "--iterations=1000000"]
    done = submit(
        cluster.dashboard, "--no-wait", "--allow-local-out", "barycenter", *subsets, *endless, "--out=out", cwd=tmp_path
    )
    (job,) = done.stdout.splitlines()
    try:
        wait_until((tmp_path / "out/checkpoints/round.npz").exists)
    finally:
        assert "was stopped" in ray_job(cluster, "stop", job).stdout
    wait_until(lambda: not cluster.actors())


@needs_tokens
def test_a_wrong_token(cluster, subsets):
    done = submit(cluster.dashboard, *COMBINE, *subsets, env={**os.environ, "RAY_AUTH_TOKEN": "hunter2"})
    assert done.returncode == 2
    (message,) = done.stderr.splitlines()
    assert "did not accept this token" in message and "hunter2" not in message


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([*COMBINE, "s3://bucket/*.csv", "--out", "s3://bucket/run"], "No Ray dashboard answers at http://127.0.0.1"),
        ([*COMBINE, "s3://bucket/*.csv", "--out", "results"], "--out results would be stranded"),
        ([*COMBINE, "s3://bucket/*.csv", "--out=file:///tmp/results"], "would be stranded"),
        ([*COMBINE, "no such file.csv"], "no such file.csv matches no file"),
        ([*COMBINE, "s3://bucket/*.csv", "--sise", "3"], "No such option"),
        (["--env", "KEY=hunter2", *COMBINE, "s3://bucket/*.csv"], "--env takes a name alone"),
        (["--env", "NEVER_SET", *COMBINE, "s3://bucket/*.csv"], "not set here"),
        (["show", "s3://bucket/run"], "A job runs one of fit, combine, loo, predict, barycenter"),
    ],
)
def test_what_is_refused_before_a_job_starts(words, message):
    result = CliRunner().invoke(main, ["submit", "--address", f"127.0.0.1:{free_port()}", *words])
    assert result.exit_code == 2
    assert message in result.stderr and "hunter2" not in result.output


def test_inputs_too_large_to_upload_are_refused(tmp_path):
    with (tmp_path / "large.npy").open("wb") as file:
        file.truncate(101 * 2**20)
    with pytest.raises(InputError, match=r"101 MiB.*object storage"):
        Uploads([str(tmp_path / "large.npy")])
    assert not Uploads([(tmp_path / "large.npy").as_uri()]).files


def test_a_job_keeps_its_inputs_when_another_node_unpacks_them_again(tmp_path):
    (tmp_path / "a.csv").write_text("x")
    bundle, folder = tmp_path / "job.zip", tmp_path / "job"
    write_bundle(bundle, [], {}, Uploads([str(tmp_path / "a.csv")]))
    shutil.unpack_archive(bundle, folder)
    script = f"""import os, shutil, raybary_job
raybary_job.set_up()
shutil.rmtree({str(folder)!r})
shutil.unpack_archive({str(bundle)!r}, {str(folder)!r})
print(open(os.path.abspath("inputs/a.csv")).read())"""
    assert subprocess.run([sys.executable, "-c", script], cwd=folder, capture_output=True, text=True).stdout == "x\n"


def test_a_coda_chain_takes_its_index_along(tmp_path):
    for name in ("CODAchain1.txt", "CODAchain2.txt", "CODAindex.txt", "private.txt"):
        (tmp_path / name).touch()
    assert set(Uploads([str(tmp_path / "CODAchain1.txt")]).files) == {"inputs/CODAchain1.txt", "inputs/CODAindex.txt"}
    assert len(Uploads([str(tmp_path / "CODAindex.txt")]).files) == 3


def test_only_what_is_missing_or_too_old_is_installed():
    packages = {"Ray": "2.61.0", "numpy": "1.26.4", "Jinja2": "3.1.6"}
    missing = {line.partition(">")[0] for line in missing_requirements("3.12.1", packages, ["s3://bucket/a.csv"])}
    assert {"numpy", "numba", "s3fs"} <= missing
    assert not missing & {"ray", "jinja2", "gcsfs", "xarray", "pytest"}
    with pytest.raises(InputError, match=r"runs Ray 2\.40"):
        missing_requirements("3.12.1", {"ray": "2.40.0"}, [])
    with pytest.raises(InputError, match=r"runs Python 3\.9"):
        missing_requirements("3.9.20", packages, [])


def test_what_pip_adds_keeps_to_the_bounds_of_what_is_there():
    packages = {
        "ray": "2.49.2",
        "numpy": "2.0.2",
        "numba": "0.62.1",
        "boto3": "1.40.0",
        "botocore": "1.40.1",
        "old": "1",
    }
    requires = {"numba": ["numpy<2.4,>=1.22"], "boto3": ["botocore>=1.40.0,<1.41.0"], "old": ["numpy<2", "not a line!"]}
    said, missing = [], missing_requirements("3.11.7", packages, ["s3://bucket"])
    lines = {
        one.name: one.specifier
        for one in map(Requirement, sparing_the_rest(missing, packages, requires, [], said.append))
    }
    assert list(lines["numpy"].filter(["2.0.2", "2.3.5", "2.4.0"])) == ["2.3.5"]
    assert (str(lines["numba"]), str(lines["botocore"])) == ("==0.62.1", "<1.41.0")
    assert "ray" not in lines and "s3fs" in lines
    assert len(said) == 1 and "old may not work" in said[0]


@pytest.mark.slow
def test_modules_beside_a_model_travel_with_it(cluster, s3, tmp_path):
    (tmp_path / "densities").mkdir()
    files = {
        "model.py": "import raybary, sampling\nfrom densities import normal\n"
        "model = raybary.Model(normal.flat, normal.log_likelihood, sampling.sample)",
        "sampling.py": "import numpy\nfrom densities.normal import SD\n"
        "def sample(data, power, _, seed):\n"
        "    return {'mu': numpy.random.default_rng(seed).normal(data.y.mean(), SD / (power * len(data)) ** 0.5, 900)}",
        "densities/__init__.py": "",
        "densities/normal.py": "SD = 2\nflat = lambda theta: 0 * theta['mu']\n"
        "def log_likelihood(theta, data): return -sum(((y - theta['mu']) / SD) ** 2 for y in data.y) / 2",
        "unused.py": "not Python",
        "data.csv": "y\n1\n2\n3\n6\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    fit = partial(raybary.fit, tmp_path / "model.py", tmp_path / "data.csv", parts=2, size=200)
    local = fit(backend="threads")
    done = submit(
        cluster.dashboard,
        "fit",
        "model.py",
        "data.csv",
        "--parts=2",
        "--size=200",
        "--out",
        out := s3.uri(),
        cwd=tmp_path,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert np.array_equal(raybary.load(out, storage_options=s3.options).draws, local.draws)
    assert np.array_equal(fit(address=cluster.address).draws, local.draws)
    (tmp_path / "densities/normal.py").write_text(files["densities/normal.py"].replace("SD = 2", "SD = 20"))
    assert fit(backend="threads").draws.std() == pytest.approx(10 * local.draws.std(), rel=0.2)
