"""Programs are written against these names. A later release may add to them, and may never change one."""

import inspect
from dataclasses import fields

import pytest

import raybary
from raybary.cli import main

RUN = (
    "seed=0, iterations=100, tolerance=0.0001, backend='auto', address=None, workers=None, out=None, overwrite=False, "
    "storage_options=None, progress=False, callback=None"
)
SIGNATURES = {
    "barycenter": f"(measures, size=1000, *, weights=None, init=None, ascent='auto', batch=None, {RUN})",
    "grow": f"(result, measures, count, *, strategy='global', {RUN})",
    "supersample": f"(measure, size, *, {RUN})",
    "stipple": f"(image, size, *, {RUN})",
    "combine": "(subsets, *, likelihood=None, size=None, subset_sizes=None, parameters=None, bounds=None, "
    f"method='barycenter', moments='product', reference=None, {RUN})",
    "transport": "(points, measure, *, storage_options=None)",
    "read_draws": "(source, *, storage_options=None)",
    "load": "(uri, *, storage_options=None)",
    "Empirical": "(points, weights=None, names=None)",
    "Deferred": "(function, /, *args, **kwargs)",
}
RESULT = "names warnings converged history summary to_pandas save export"
MEMBERS = {
    "Barycenter": f"{RESULT} points objective objective_error distances",
    "Posterior": f"{RESULT} draws disagreement accuracy to_arviz",
    "Transport": "cost potentials gap plan",
    "Round": "size objective seconds",
}
RUN_FLAGS = "out seed iterations tolerance backend address workers overwrite storage-options progress no-progress"
FLAGS = {
    "combine": f"likelihood size subset-sizes parameters bounds method moments reference {RUN_FLAGS}",
    "barycenter": f"size weights init ascent batch {RUN_FLAGS}",
    "supersample": f"size {RUN_FLAGS}",
    "stipple": f"size {RUN_FLAGS}",
    "show": "json storage-options",
    "export": "storage-options",
    "submit": "address wait no-wait env allow-local-out",
}


def test_the_public_names():
    assert set(raybary.__all__) == {*SIGNATURES, *MEMBERS, "InputError", "RunError", "RaybaryWarning"}
    assert all(inspect.getdoc(getattr(raybary, name)) for name in raybary.__all__)
    assert issubclass(raybary.InputError, ValueError) and issubclass(raybary.RaybaryWarning, UserWarning)


@pytest.mark.parametrize("name", SIGNATURES)
def test_the_signatures(name):
    parameters = inspect.signature(getattr(raybary, name)).parameters.values()
    assert str(inspect.Signature([one.replace(annotation=one.empty) for one in parameters])) == SIGNATURES[name]


@pytest.mark.parametrize("name", MEMBERS)
def test_the_results_members(name):
    kind = getattr(raybary, name)
    members = {*dir(kind), *(field.name for field in fields(kind))}
    assert {member for member in members if not member.startswith("_")} == set(MEMBERS[name].split())


def test_the_flags():
    assert list(main.commands) == list(FLAGS)
    for name, command in main.commands.items():
        flags = {flag[2:] for one in command.params for flag in one.opts + one.secondary_opts if flag.startswith("--")}
        assert flags == set(FLAGS[name].split())


def test_a_misspelt_option_is_refused():
    with pytest.raises(TypeError, match="unexpected keyword argument 'iteration'"):
        raybary.barycenter([[0.0]], iteration=3)
