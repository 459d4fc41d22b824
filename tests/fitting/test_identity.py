"""A changed model never gets the stored answer, and an unchanged one does."""

import subprocess
import sys
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from scipy import stats

import raybary
from raybary import InputError, Model
from raybary.inference.models.source_code import SourceCode

pytestmark = pytest.mark.filterwarnings("ignore::raybary.RaybaryWarning")
DATA = {"y": np.random.default_rng(0).normal(50, 10, 40)}
QUICK = {"size": 100, "iterations": 1, "backend": "threads", "workers": 1}


def assert_is_kept(model, out, **options):
    written = (out / "run.json").stat().st_mtime_ns
    fit(model, out, **options)
    assert (out / "run.json").stat().st_mtime_ns == written


def fit(model, out, **options):
    return raybary.fit(model, DATA, parts=2, out=out, **QUICK, **options)


def in_numpyro(centre=48.0, bound=100.0, name="mu"):
    def model(data):
        prior = dist.MixtureSameFamily(dist.Categorical(np.ones(2) / 2), dist.Normal(np.array([0, centre]), 1))
        mu = numpyro.sample(name, prior)
        numpyro.factor("bound", -(jnp.maximum(mu - bound, 0) ** 2))
        numpyro.sample("y", dist.Normal(mu, 10), obs=data["y"])

    return Model.from_numpyro(model)


def in_pymc(centre=48.0, bound=100.0, name="mu", labels=("a", "b")):
    import pymc as pm

    def model(data):
        with pm.Model(coords={"arm": labels}) as built:
            mu = pm.NormalMixture(name, [0.5, 0.5], [0, centre], 1)
            pm.Deterministic("arms", mu * np.array([1, 2]), dims="arm")
            pm.Potential("bound", -(pm.math.maximum(mu - bound, 0) ** 2))
            pm.Normal("y", mu, 10, observed=data["y"])
        return built

    return Model.from_pymc(model)


def by_hand(bound=np.inf, shift=0.0):
    def sample(data, power, prior_power, seed):
        sd = 10 / np.sqrt(power * len(data["y"]))
        law = stats.truncnorm(-np.inf, (bound - data["y"].mean()) / sd, data["y"].mean(), sd)
        return {"mu": law.rvs(1000, seed) + shift}

    return Model(
        lambda theta: np.where(theta["mu"] < bound, 0, -np.inf),
        lambda theta, data: -np.sum((data["y"] - theta["mu"][:, None]) ** 2, axis=1) / 200,
        sample,
    )


@pytest.mark.parametrize("build", [in_numpyro, in_pymc])
def test_a_librarys_model_is_known_by_what_it_is(build, tmp_path):
    first = fit(build(), tmp_path)
    assert_is_kept(build(), tmp_path, overwrite=True)
    changes = [{"centre": 53.0}, {"bound": 45.0}, {"name": "nu"}] + [{"labels": ("b", "a")}] * (build is in_pymc)
    for changed in (*(build(**change) for change in changes), by_hand()):
        with pytest.raises(InputError, match="another model"):
            fit(changed, tmp_path)
    assert fit(build(centre=53.0), tmp_path, overwrite=True).draws[:, 0].mean() > first.draws[:, 0].mean() + 2


def test_a_model_that_calls_back_into_python_is_known_by_its_values(tmp_path):
    def with_bound(bound):
        @jax.custom_jvp
        def penalty(mu):
            shape = jax.ShapeDtypeStruct((), np.float32)
            beyond = jax.pure_callback(lambda x: np.float32(x > bound), shape, mu, vmap_method="expand_dims")
            return -5 * beyond.astype(mu.dtype)

        penalty.defjvp(lambda primals, tangents: (penalty(*primals), 0 * tangents[0]))

        def model(data):
            mu = numpyro.sample("mu", dist.Normal(0, 100))
            numpyro.factor("y", dist.Normal(mu, 10).log_prob(data["y"]) + penalty(mu) / 40)

        return Model.from_numpyro(model)

    fit(with_bound(100), tmp_path)
    assert_is_kept(with_bound(100), tmp_path)
    with pytest.raises(InputError, match="another model"):
        fit(with_bound(49), tmp_path)


def test_a_repaired_sampler_runs_again(tmp_path):
    fit(by_hand(shift=0.3), tmp_path)
    with pytest.raises(InputError, match="`sample` uses, has changed"):
        fit(by_hand(), tmp_path)
    assert np.array_equal(fit(by_hand(), tmp_path, overwrite=True).draws, fit(by_hand(), None).draws)


def test_overwrite_samples_again_since_a_sampler_may_read_files(tmp_path):
    def sample(*arguments):
        return by_hand(shift=float((tmp_path / "shift").read_text())).sample(*arguments)

    results = []
    for shift in ("0.3", "0"):
        (tmp_path / "shift").write_text(shift)
        results.append(fit(replace(by_hand(), sample=sample), tmp_path / "out", overwrite=True).draws)
    assert not np.array_equal(*results) and np.array_equal(results[1], fit(by_hand(), None).draws)


def test_the_parts_of_an_unfinished_run_are_not_kept_for_a_repaired_sampler(tmp_path):
    def stop(record):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(by_hand(shift=0.3), tmp_path, callback=stop)
    assert np.array_equal(fit(by_hand(), tmp_path).draws, fit(by_hand(), None).draws)


def test_a_bound_that_is_lifted_beyond_every_draw_is_seen(tmp_path):
    data = [{"y": DATA["y"][start::2]} for start in range(2)]
    subsets = [by_hand(bound=50).sample(part, 2, 1, seed) for seed, part in enumerate(data)]
    combine = partial(raybary.combine, subsets, likelihood="powered", data=data, out=tmp_path, **QUICK)
    combine(model=by_hand(bound=50))
    with pytest.raises(InputError, match="differs around the stored posterior"):
        combine(model=by_hand())


SCRIPT = """
import functools, pathlib, numpy as np, pandas as pd, scipy.stats
from raybary.inference.models.source_code import SourceCode
TABLE, WORDS, LAW = pd.DataFrame({{"a": ["x", "y"], "b": [1.0, {b}]}}), {{"u", "v", "w"}}, scipy.stats.norm(0, 2)
class Sampler:
    def __init__(self): self.options = {{"steps": {steps}, "folder": pathlib.Path("chains")}}
    def __call__(self): return helper(TABLE, WORDS, LAW) in {{"p", "q"}}
@functools.cache
def helper(*given): return np.ones({ones}){comment}
print(SourceCode(functools.partial(Sampler())).fingerprint([]))
"""


def test_source_code_is_the_same_in_another_process_and_changes_with_all_that_it_reaches():
    def fingerprint(b=2, steps=10, ones=3, comment=""):
        script = SCRIPT.format(b=b, steps=steps, ones=ones, comment=comment)
        return subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout

    assert (first := fingerprint()) == fingerprint(comment="  # the same\n")
    assert len({first, fingerprint(b=3), fingerprint(steps=11), fingerprint(ones=4)}) == 4


def test_a_counter_is_no_part_of_the_source_code():
    state = {"calls": [], "steps": 10}

    def sample():
        state["calls"].append(object())

    source = SourceCode(sample)
    sample()
    assert source.fingerprint(source.state()) == SourceCode(sample).fingerprint(source.state())
    state["steps"] = 20
    assert source.fingerprint(["/state/calls/"]) != SourceCode(sample).fingerprint(["/state/calls/"])


def test_a_models_own_modules_are_read_anew_and_travel_whole(tmp_path):
    from ray import cloudpickle

    from raybary.inference.models.model import model_of
    from raybary.interface.jobs.bundle import Uploads

    for height in (1, 2):
        (folder := tmp_path / str(height)).mkdir()
        (folder / "model.py").write_text("import raybary, beside\nmodel = raybary.Model(beside.prior, max)")
        (folder / "beside.py").write_text(f"def prior(theta): return {height}\ndef unused(): import bambi")
        assert cloudpickle.loads(cloudpickle.dumps(model_of(folder / "model.py"))).log_prior({}) == height
    uploads = Uploads([str(folder / "model.py")])
    assert sorted(uploads.files) == ["inputs/beside.py", "inputs/model.py"] and "import bambi" in uploads.imports()
