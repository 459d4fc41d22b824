"""Programs are written against these names. A later release may add to them, and may never change one."""

import inspect
import json
from dataclasses import fields, replace
from importlib import metadata

import pytest
from click.testing import CliRunner

import raybary
from raybary.interface.cli import main
from tests.release.calls import HERE

RUN = (
    "seed=0, iterations=100, tolerance=0.0001, backend='auto', address=None, workers=None, out=None, overwrite=False, "
    "storage_options=None, progress=False, callback=None"
)
READING = "weight_column=None, dense='dark', periodic=None"
SIGNATURES = {
    "barycenter": "measures, size=1000, *, weights=None, init=None, ascent='auto', batch=None, columns=None, "
    f"masses='equal', {READING}, {RUN}",
    "lower_bound": f"measures, *, weights=None, columns=None, {READING}, {RUN}",
    "Barycenter.map": "self, rows, measure",
    "Barycenter.to_grid": "self, shape=None",
    "Grid": "masses, extent=None",
    "grow": f"result, measures, count, *, strategy='global', {RUN}",
    "supersample": f"measure, size, *, columns=None, {READING}, {RUN}",
    "stipple": f"image, size, *, dense='dark', {RUN}",
    "combine": "subsets, *, likelihood=None, size=None, subset_sizes=None, parameters=None, bounds=None, "
    f"method='barycenter', moments='product', reference=None, model=None, data=None, "
    f"prior=None, correction='auto', weight_column=None, burn_in=0, periodic=None, {RUN}",
    "fit": (
        "model, data=None, *, parts=None, by=None, size=None, parameters=None, start='auto', target_accept=None, "
        f"effects=False, init=None, {RUN}"
    ),
    "loo": f"posterior, model, data=None, *, parts=None, {RUN}",
    "predict": f"posterior, model, data, *, parts=None, quantiles=(0.025, 0.5, 0.975), {RUN}",
    "Model.from_stan": "program",
    "Model.from_numpyro": "function",
    "Model.from_pymc": "function",
    "transport": f"points, measure, *, columns=None, {READING}, storage_options=None",
    "read_draws": "source, *, storage_options=None",
    "load": "uri, *, storage_options=None",
    "Empirical": "points, weights=None, names=None",
    "Deferred": "function, /, *args, **kwargs",
    "Round": "size, objective, seconds",
    "Model": "log_prior, log_likelihood, sample=None",
    "Posterior.to_arviz": "self",
    **{
        f"{result}.{method}": signature
        for result in ("Barycenter", "Posterior")
        for method, signature in {
            "summary": "self",
            "to_pandas": "self",
            "save": "self, uri, *, overwrite=False, storage_options=None",
            "export": "self, uri, *, storage_options=None",
        }.items()
    },
}
RESULT = "names warnings converged history summary to_pandas save export"
MEMBERS = {
    "Barycenter": f"{RESULT} points objective objective_error distances masses map to_grid",
    "Posterior": f"{RESULT} draws disagreement accuracy to_arviz correction effective_size diagnostics "
    "log_evidence log_evidence_error log_evidence_note",
    "Transport": "cost potentials gap plan",
    "Round": "size objective seconds",
}
RUN_FLAGS = (
    "out seed=0 iterations=100 tolerance=0.0001 backend=auto|ray|threads address workers overwrite storage-options "
    "progress no-progress"
)
READING_FLAGS = "columns weight-column dense=dark|light periodic"
# After "=" comes the default, and then any other choices.
FLAGS = {
    "fit": f"parts by effects size parameters start=auto|mode|parts target-accept init {RUN_FLAGS}",
    "combine": "likelihood=|powered|plain|separate|imputed prior size subset-sizes parameters bounds reference "
    "model data correction=auto|model|stored|none weight-column burn-in=0 periodic "
    f"method=barycenter|consensus|pie|swiss|pooled moments=product|barycenter {RUN_FLAGS}",
    "loo": f"parts {RUN_FLAGS}",
    "predict": f"parts quantiles=0.025,0.5,0.975 {RUN_FLAGS}",
    "barycenter": f"size=1000 weights init ascent=auto|exact|momentum batch masses=equal {READING_FLAGS} {RUN_FLAGS}",
    "lower-bound": f"weights {READING_FLAGS} {RUN_FLAGS}",
    "supersample": f"size {READING_FLAGS} {RUN_FLAGS}",
    "stipple": f"size dense=dark|light {RUN_FLAGS}",
    "show": "json storage-options",
    "export": "storage-options",
    "map": "measure out storage-options",
    "submit": "address wait no-wait env allow-local-out",
}
STATISTICS = ["mean", "sd", "2.5%", "50%", "97.5%"]
SHOWN = "kind settings inputs names warnings converged history size summary"


def test_the_public_names():
    released = {name.split(".")[0] for name in (*SIGNATURES, *MEMBERS)} | {"InputError", "RunError", "RaybaryWarning"}
    assert set(raybary.__all__) == released
    assert issubclass(raybary.InputError, ValueError) and issubclass(raybary.RunError, RuntimeError)
    assert issubclass(raybary.RaybaryWarning, UserWarning) and isinstance(raybary.__version__, str)


@pytest.mark.parametrize("name", SIGNATURES)
def test_the_signatures(name):
    found = raybary
    for part in name.split("."):
        found = getattr(found, part)
    parameters = [one.replace(annotation=one.empty) for one in inspect.signature(found).parameters.values()]
    assert str(inspect.Signature(parameters)) == f"({SIGNATURES[name]})"


@pytest.mark.parametrize("name", MEMBERS)
def test_the_results_members(name):
    kind = getattr(raybary, name)
    members = {*dir(kind), *(field.name for field in fields(kind))}
    assert {member for member in members if not member.startswith("_")} == set(MEMBERS[name].split())


def test_the_measures_attributes():
    measure, call = raybary.Empirical([[1, 2]], [3], ["a", "b"]), raybary.Deferred(max, 1, key=abs)
    assert (measure.points.tolist(), measure.weights.tolist(), measure.names) == ([[1, 2]], [3], ["a", "b"])
    assert (call.function, call.args, call.kwargs) == (max, (1,), {"key": abs})


@pytest.mark.parametrize(
    ("name", "own", "columns"),
    [
        ("files", "objective objective_error distances", STATISTICS),
        ("posterior", "disagreement accuracy", [*STATISTICS, "accuracy"]),
    ],
)
def test_the_summaries(name, own, columns):
    folder = str(HERE / "format-1" / name)
    result = raybary.load(folder)
    assert list(result.summary().columns) == STATISTICS and list(result.summary().index) == result.names
    assert columns in [line.split() for line in CliRunner().invoke(main, ["show", folder]).stdout.splitlines()]
    shown = json.loads(CliRunner().invoke(main, ["show", folder, "--json"]).stdout)
    assert shown.keys() >= {*SHOWN.split(), *own.split()}
    assert [list(row) for row in shown["summary"].values()] == [STATISTICS] * len(result.names)


def test_the_flags():
    assert list(main.commands) == list(FLAGS)
    for name, command in main.commands.items():
        options = {flag[2:]: one for one in command.params for flag in one.opts + one.secondary_opts if "--" in flag}
        released = dict(word.partition("=")[::2] for word in FLAGS[name].split())
        assert options.keys() == released.keys()
        for flag, (default, *others) in ((flag, values.split("|")) for flag, values in released.items()):
            assert not default or str(options[flag].default) == default
            assert not others or {default, *others} - {""} <= set(options[flag].type.choices)


def test_a_misspelt_option_is_refused():
    with pytest.raises(TypeError, match="unexpected keyword argument 'iteration'"):
        raybary.barycenter([[0.0]], iteration=3)


def test_the_attributes_of_a_grid_and_a_model():
    grid, model = raybary.Grid([1, 3], [(0, 4)]), raybary.Model(abs, max)
    assert (grid.masses.tolist(), grid.extent.tolist()) == ([0.25, 0.75], [[0, 4]])
    assert (model.log_prior, model.log_likelihood, model.sample) == (abs, max, None)
    assert model == raybary.Model(log_prior=abs, log_likelihood=max) and replace(model, sample=min).sample is min


def test_the_extras():
    released = {"s3", "gcs", "netcdf", "zarr", "arviz", "numpyro", "pymc", "bambi", "stan", "r", "mesh", "excel"}
    assert released <= set(metadata.metadata("raybary").get_all("Provides-Extra"))
