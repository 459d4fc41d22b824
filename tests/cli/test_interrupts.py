"""Ctrl-C ends a fit on threads while its parts are being sampled, however long they would take."""

import signal
import subprocess
import sys

import pytest

import raybary

# A shell's background jobs inherit an ignored SIGINT.
COMMAND = """
import runpy, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
runpy.run_module("raybary", run_name="__main__")
"""
BY_HAND = """
import time, numpy, raybary
def sample(data, power, prior_power, seed):
    if data["y"].iloc[0]:
        print("sampling", flush=True)
        {forever}
    return {{"mu": numpy.random.default_rng(seed).normal(size=500)}}
model = raybary.Model(lambda theta: 0 * theta["mu"], lambda theta, data: -theta["mu"] ** 2, sample)
"""
NUMPYRO = """
import numpyro, raybary
from numpyro import distributions as dist
from raybary.inference.models.programs import nuts, program
nuts._DRAWS, compiled = 10**9, program.Program._compiled
def announced(self, function, *arguments):
    kernel = compiled(self, function, *arguments)
    function is program._transitions and print("sampling", flush=True)
    return kernel
program.Program._compiled = announced
def normal(data):
    numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal())), obs=data["y"].to_numpy())
model = raybary.Model.from_numpyro(normal)
"""
MODELS = {
    "python": BY_HAND.format(forever="while True: pass"),
    "compiled": BY_HAND.format(forever="time.sleep(3600)"),
    "numpyro": NUMPYRO,
}


@pytest.mark.parametrize("name", ["python", "compiled", pytest.param("numpyro", marks=pytest.mark.slow)])
def test_the_command_ends_with_no_traceback(name, tmp_path):
    (tmp_path / "model.py").write_text(MODELS[name])
    for part in range(3):
        (tmp_path / f"part_{part}.csv").write_text(f"y\n{part}\n{part}\n")
    words = ["fit", "model.py", "part_*.csv", "--out", "out", "--workers", "2", "--start", "parts"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", COMMAND, *words], cwd=tmp_path, **pipes) as run:
        try:
            assert "sampling" in run.stdout.readline() + run.stdout.readline()
            run.send_signal(signal.SIGINT)
            errors = run.communicate(timeout=60)[1]
        finally:
            run.kill()
    assert run.returncode == 1 and "Aborted" in errors and "Traceback" not in errors
    assert name == "numpyro" or (tmp_path / "out/checkpoints/draws-of-part-1.npz").exists()


def test_a_signal_that_reaches_an_owners_thread_ends_it_too(tmp_path):
    forever = "import signal; time.sleep(1); signal.raise_signal(signal.SIGINT); time.sleep(3600)"
    (tmp_path / "model.py").write_text(BY_HAND.format(forever=forever))
    for part in range(2):
        (tmp_path / f"part_{part}.csv").write_text(f"y\n{part}\n{part}\n")
    command = [sys.executable, "-c", COMMAND, "fit", "model.py", "part_*.csv", "--workers", "2"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert run.returncode == 1 and "Aborted" in run.stderr


def test_a_failure_interrupts_the_other_owners():
    from raybary.owners.threads import have_ended

    def sample(data, power, prior_power, seed):
        while data[0]:
            pass
        raise ZeroDivisionError

    with pytest.raises(raybary.RunError, match="ZeroDivisionError"):
        raybary.fit(raybary.Model(abs, abs, sample), [[0], [1]], workers=2)
    assert have_ended(60)
