"""The deployment files, as far as they can be checked without Docker or Kubernetes."""

import gzip
import json
import os
import re
import shlex
import shutil
import subprocess
import tempfile
import urllib.request
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import yaml

import raybary
from raybary.interface.cli import main
from raybary.optimal_transport.ascent.compiling.compiler import FINISHED, cache_folder
from tests.cluster.installs import OFFLINE_PIP, borrowed_environment, wheel_of
from tests.cluster.servers import RAY, ROOT, SCRIPTS, Cluster, Server, free_port, wait_until

DOCKERFILE = (ROOT / "Dockerfile").read_text()
COMPOSE = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())
RAYJOB = yaml.safe_load((ROOT / "deploy/rayjob.yaml").read_text())
SECRETS = {"AWS_ACCESS_KEY_ID": "a-key", "AWS_SECRET_ACCESS_KEY": "a-secret", "RAY_AUTH_TOKEN": "a-token"}


def run(command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def test_hadolint_has_nothing_to_say():
    run([SCRIPTS / "hadolint", ROOT / "Dockerfile"])


def test_the_compose_file_fits_its_schema_and_exposes_nothing():
    run([SCRIPTS / "check-jsonschema", "--builtin-schema=vendor.compose-spec", ROOT / "deploy/compose.yaml"])
    services = COMPOSE["services"].values()
    ports = [port for service in services for port in service.get("ports", [])]
    assert ports and all(port.startswith("127.0.0.1:") for port in ports)
    given = [item for service in services for item in service["environment"].items() if item[0] in SECRETS]
    assert given and all(value.startswith(f"${{{name}:?") for name, value in given)


def closed(schema):
    """The schema with unknown fields refused, as Kubernetes refuses them."""
    if "properties" in schema:
        properties = {name: closed(inner) for name, inner in schema["properties"].items()}
        return {"additionalProperties": False, **schema, "properties": properties}
    return {**schema, "items": closed(schema["items"])} if "items" in schema else schema


def test_the_rayjob_fits_kuberays_schema(shared_data):
    with gzip.open(shared_data / "kuberay/ray.io_rayjobs.yaml.gz") as file:
        definition = yaml.load(file, getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    (version,) = (one for one in definition["versions"] if f"ray.io/{one['name']}" == RAYJOB["apiVersion"])
    validator = jsonschema.Draft4Validator(closed(version["schema"]["openAPIV3Schema"]))
    validator.validate(RAYJOB)
    assert not validator.is_valid(json.loads(json.dumps(RAYJOB).replace("envFrom", "envForm")))


def test_the_rayjob_runs_a_real_command_with_the_images_ray_and_a_token():
    cluster = RAYJOB["spec"]["rayClusterSpec"]
    assert f'"ray=={cluster["rayVersion"]}"' in DOCKERFILE
    assert cluster["authOptions"] == {"mode": "token"}
    assert len(RAYJOB["metadata"]["name"]) <= 47
    program, name, *arguments = shlex.split(RAYJOB["spec"]["entrypoint"])
    assert program == "raybary"
    assert main.commands[name].make_context(name, arguments).params["out"].startswith("s3://")


class Image:
    """The Dockerfile's steps, carried out in a folder. Only the base image and the new user are left out."""

    def __init__(self, root):
        self.root = self.workdir = root
        self.bin = borrowed_environment(root / "python").parent
        self.environment = {**os.environ, **OFFLINE_PIP, "PATH": f"{self.bin}{os.pathsep}{os.environ['PATH']}"}
        self.environment |= {"HOME": self.moved("/home/raybary"), "PYTHONPATH": ""}
        self.script("pip", f'exec {self.bin}/python -m pip "$@"')
        self.script("useradd", "")
        for line in DOCKERFILE.replace("\\\n", "").splitlines():
            if line and not line.startswith(("#", "FROM")):
                instruction, text = line.split(maxsplit=1)
                getattr(self, f"_{instruction.lower()}")(self.moved(text))

    def moved(self, text):
        return re.sub(r"/(opt|home)/raybary", rf"{self.root}\g<0>", text)

    def script(self, name, text):
        (self.bin / name).write_text(f"#!/bin/sh\n{text}\n")
        (self.bin / name).chmod(0o755)

    def _workdir(self, text):
        self.workdir = Path(text)
        self.workdir.mkdir(parents=True, exist_ok=True)

    def _copy(self, text):
        *sources, target = text.split()
        for source in sources:
            assert f"!{source}" in (ROOT / ".dockerignore").read_text().splitlines()
            if (ROOT / source).is_dir():
                shutil.copytree(ROOT / source, self.workdir / target, ignore=shutil.ignore_patterns("__pycache__"))
            else:
                shutil.copy(ROOT / source, self.workdir / target)

    def _arg(self, text):
        self.environment |= dict(item.split("=") for item in shlex.split(text))

    def _env(self, text):
        self.environment |= dict(item.split("=") for item in text.split())
        # To save half a minute, the build finds compiled code, though not the mark that says that it is complete.
        self.kernels = Path(self.environment["RAYBARY_CACHE_DIR"], cache_folder().name)
        shutil.copytree(cache_folder(), self.kernels, ignore=shutil.ignore_patterns(FINISHED))

    def _run(self, text):
        # The borrowed Ray may be a later one than the image's.
        text = re.sub(r'"ray==[\d.]+"', "", text)
        run(["sh", "-c", text], cwd=self.workdir, env=self.environment)

    def _user(self, text):
        self.user = text

    def _volume(self, text):
        assert text == "/tmp"

    def _entrypoint(self, text):
        self.entrypoint = json.loads(text)

    def _cmd(self, text):
        self.command = json.loads(text)


@pytest.fixture(scope="module")
def image(tmp_path_factory, kernels):
    return Image(tmp_path_factory.mktemp("image"))


def test_the_dockerfiles_steps_install_the_command_and_its_kernels(image):
    assert "combine" in run([*image.entrypoint, *image.command], env=image.environment).stdout
    assert (image.bin / "raybary").exists()
    assert (image.kernels / FINISHED).exists()
    assert image.user not in ("0", "root")


class LocalCompose:
    """The services' own commands as local processes, with every host name and port moved to loopback."""

    def __init__(self, image, folder):
        self.image, self.folder = image, folder
        self.ports = {port: free_port() for port in ("8333", "6379", "8265")}
        (folder / "ray_on_loopback.py").write_text(RAY)
        image.script("ray", f'exec {image.bin}/python {folder}/ray_on_loopback.py "$@"')

    def local(self, text):
        variables = {**SECRETS, "WORKER_CPUS": "1"}
        text = re.sub(r"\$\{(\w+):[-?][^}]*\}", lambda match: variables[match[1]], text)
        text = re.sub(r"0\.0\.0\.0|\b(head|storage)(?=:\d)", "127.0.0.1", text)
        text = re.sub("|".join(self.ports), lambda match: str(self.ports[match[0]]), text)
        return self.image.moved(text.replace("=/data", f"={self.folder}"))

    def process(self, name):
        """A service's command line and environment."""
        service = COMPOSE["services"][name]
        parts = (service.get("entrypoint", [str(SCRIPTS / "weed")]), service["command"])
        words = [word for part in parts for word in (shlex.split(part) if isinstance(part, str) else part)]
        own = {name: self.local(value) for name, value in service["environment"].items()}
        return list(map(self.local, words)), {**self.image.environment, **own, "RAY_TMPDIR": str(self.folder)}

    def start(self, stack, name, *port_flags, flags=()):
        """Containers would each have all ports to themselves. Here the unpublished ones must be chosen."""
        command, environment = self.process(name)
        server = Server([*command, *flags, *(f"{flag}={free_port()}" for flag in port_flags)], environment, self.folder)
        stack.callback(server.kill)
        if check := COMPOSE["services"][name].get("healthcheck"):
            url = self.local(re.search(r"http://[^']*", check["test"][-1])[0])
            wait_until(lambda: answers(url) or server.process.poll() is not None)
            assert server.process.poll() is None, server.log.read_text()


def answers(url):
    with suppress(OSError), urllib.request.urlopen(url, timeout=5):
        return True
    return False


LOCALLY = {
    "demo": partial(raybary.combine, ROOT / "examples/randhie/subsets/*.csv", likelihood="powered"),
    "fit": partial(raybary.fit, ROOT / "examples/randhie/numpyro_model.py", ROOT / "examples/randhie/data/*.parquet"),
}


@pytest.mark.slow
@pytest.mark.parametrize("service", LOCALLY)
def test_the_compose_services_run_from_bucket_to_bucket(image, service):
    with ExitStack() as stack:
        compose = LocalCompose(image, Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp"))))
        compose.start(stack, "storage", "-master.port", "-volume.port", "-filer.port", "-admin.port")
        any_ports = ["--min-worker-port=0", "--max-worker-port=0"]
        compose.start(stack, "head", "--dashboard-agent-listen-port", "--ray-client-server-port", flags=any_ports)
        compose.start(stack, "worker", "--dashboard-agent-listen-port", flags=any_ports)
        command, environment = compose.process(service)
        assert "97.5%" in run(command, env=environment, cwd=image.workdir).stdout
        keys = {"key": SECRETS["AWS_ACCESS_KEY_ID"], "secret": SECRETS["AWS_SECRET_ACCESS_KEY"]}
        stored = raybary.load(
            command[-1].split()[-1], storage_options={**keys, "endpoint_url": environment["AWS_ENDPOINT_URL"]}
        )
    assert np.array_equal(stored.draws, LOCALLY[service](backend="threads").draws)


@pytest.mark.slow
def test_a_wheel_submits_to_a_cluster_that_lacks_raybary_a_dependency_and_keys(
    image, kernels, s3, subsets_on_s3, tmp_path
):
    python = borrowed_environment(tmp_path / "bare", without=["threadpoolctl"])
    wheel_of("threadpoolctl", tmp_path)
    variables = {**kernels, **OFFLINE_PIP, "PIP_FIND_LINKS": str(tmp_path), "PYTHONPATH": ""}
    program, words = image.bin / "raybary", ["barycenter", subsets_on_s3, "--size=9"]
    with Cluster(cpus=1, python=python, variables=variables) as cluster:
        options = {"env": {**image.environment, **s3.environment, "RAY_AUTH_TOKEN": cluster.token}, "cwd": tmp_path}
        flags = ["--address", cluster.dashboard, "--allow-local-out", *(f"--env={name}" for name in s3.environment)]
        done = run([program, "submit", *flags, *words, "--out=out"], **options)
        # Joined directly, nothing is shipped, and the message says so.
        joined = subprocess.run([program, *words, "--address", cluster.address], capture_output=True, **options)
    assert re.search(r"install threadpoolctl\S*\n", done.stderr)
    local = raybary.barycenter(subsets_on_s3, 9, backend="threads", storage_options=s3.options)
    assert np.array_equal(raybary.load(tmp_path / "out").points, local.points)
    assert joined.returncode == 2
    assert re.search(rb"No module named 'raybary'.*raybary submit", joined.stderr)


@pytest.mark.slow
def test_a_job_installs_bambi_for_a_module_beside_the_model(image, kernels, tmp_path):
    python = borrowed_environment(tmp_path / "bare", without=["bambi"])
    wheel_of("bambi", tmp_path)
    (tmp_path / "model.py").write_text("from formulas import model")
    (tmp_path / "formulas.py").write_text(
        "import bambi, pandas\nmodel = bambi.Model('y ~ 1', pandas.DataFrame({'y': [k % 7 for k in range(70)]}))"
    )
    variables = {**kernels, **OFFLINE_PIP, "PIP_FIND_LINKS": str(tmp_path), "PYTHONPATH": ""}
    with Cluster(cpus=1, python=python, variables=variables) as cluster:
        words = [
            "submit",
            "--address",
            cluster.dashboard,
            "--allow-local-out",
            "fit",
            "model.py",
            "--parts=2",
            "--out=out",
        ]
        done = run(
            [image.bin / "raybary", *words], env={**image.environment, "RAY_AUTH_TOKEN": cluster.token}, cwd=tmp_path
        )
    assert re.search(r"install bambi\S*\n", done.stderr)
    assert raybary.load(tmp_path / "out").summary().loc["Intercept", "mean"] == pytest.approx(3, abs=0.05)
