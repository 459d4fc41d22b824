"""What a release stored opens whole, and its commands find it. The folders format-N are never rewritten."""

import json
import shutil
from dataclasses import asdict, dataclass
from functools import partial

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import raybary
from raybary import InputError, RaybaryWarning
from raybary.interface.cli import main
from raybary.storage.runs.identity import recorded_settings
from tests.release import models
from tests.release.calls import CALLS, CLOUDS, GROUPS, HERE, INPUTS, WITH_MODEL, WITHOUT_MODEL, files, fit_pymc

ATTRIBUTES = ("names", "warnings", "converged", "objective", "objective_error", "disagreement", "accuracy")
ATTRIBUTES += ("correction", "effective_size")


def copied(name, tmp_path):
    return shutil.copytree(HERE / name, tmp_path / name)


def contents(folder):
    return {file.relative_to(folder): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def assert_is_stored(result, name):
    """Against the files as other tools read them."""
    record = json.loads((HERE / name / "run.json").read_text())
    table = pd.read_parquet(HERE / name / "points.parquet")
    if "masses.parquet" in record["files"]:
        table["weight"] = pd.read_parquet(HERE / name / "masses.parquet")["mass"]
    assert result.to_pandas().equals(table)
    for attribute in record.keys() & ATTRIBUTES:
        assert getattr(result, attribute) == record[attribute]
    assert [asdict(one) for one in result.history] == record["history"]
    assert np.array_equal(getattr(result, "distances", []), record.get("distances", []))


@pytest.mark.parametrize("name", [*CALLS, "format-1/barycenter", "format-1/posterior"])
def test_a_stored_result_opens_whole_and_can_be_saved_again(name, tmp_path):
    result = raybary.load(HERE / name)
    assert_is_stored(result, name)
    result.save(tmp_path)
    assert_is_stored(raybary.load(tmp_path), name)
    assert (tmp_path / "report.html").read_bytes() == (HERE / name / "report.html").read_bytes()
    for arguments in (["show", str(tmp_path)], ["export", str(tmp_path), str(tmp_path / "picture.svg")]):
        assert CliRunner().invoke(main, arguments).exit_code == 0


def test_stored_maps_and_grids_give_what_their_release_gave():
    answers = json.loads((HERE / "format-2/answers.json").read_text())
    mapped = raybary.load(HERE / "format-2/maps").map(pd.read_csv(CLOUDS[0])[:5], 0)
    np.testing.assert_allclose(mapped, answers["map"], rtol=1e-7)
    np.testing.assert_allclose(raybary.load(HERE / "format-2/grid").to_grid(), answers["to_grid"], rtol=1e-7)


def test_a_stored_fit_says_what_it_lacks():
    result = raybary.load(fit := HERE / "format-2/fit_numpyro")
    assert result.log_evidence is None
    assert "earlier release" in result.log_evidence_note
    with pytest.raises(InputError, match=r"release 0\.2 or earlier"):
        raybary.combine([fit, fit], likelihood="separate")


def test_a_stored_fit_keeps_its_labels():
    draws = raybary.load(HERE / "format-2/fit_pymc").to_arviz().posterior["mu"]
    assert draws.dims[2:] == ("half",) and list(draws["half"]) == ["even", "odd"]


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("name", WITHOUT_MODEL)
def test_the_same_call_returns_the_stored_result(name, overwrite, tmp_path):
    out, rounds = copied(name, tmp_path), []
    assert_is_stored(CALLS[name](out=out, overwrite=overwrite, callback=rounds.append), name)
    assert rounds == [] and contents(out) == contents(HERE / name)


@pytest.mark.parametrize("name", WITH_MODEL)
def test_the_same_call_with_a_model_returns_the_stored_result(name, tmp_path):
    out = copied(name, tmp_path)
    with pytest.warns(RaybaryWarning, match=r"raybary 0\.2\.0, which recorded too little of a model"):
        assert_is_stored(CALLS[name](out=out, callback=pytest.fail), name)
    assert contents(out) == contents(HERE / name)


@pytest.mark.parametrize("name", ["format-2/corrected", "format-2/fit_hand_written", "format-2/fit_numpyro"])
def test_overwrite_runs_a_model_again_that_cannot_be_shown_to_be_the_same(name, tmp_path):
    result = CALLS[name](out=(out := copied(name, tmp_path)), overwrite=True)
    stored = raybary.load(HERE / name).draws
    assert "model" in json.loads((out / "run.json").read_text())
    assert np.abs(result.draws.mean(axis=0) - stored.mean(axis=0)).max() < 0.3 * stored.std(axis=0).min()


def test_a_stored_fit_is_not_taken_for_another_models(tmp_path):
    with pytest.raises(InputError, match="other names, or another order"):
        fit_pymc(partial(models.pymc_halves, labels=("odd", "even")), out=copied("format-2/fit_pymc", tmp_path))
    with pytest.raises(InputError, match="another model"):
        raybary.fit(models.model, GROUPS, parts=2, size=50, out=copied("format-2/fit_numpyro", tmp_path))


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("format-1/files", ["barycenter", *CLOUDS, "--size", 12, "--weights", "1,3"]),
        (
            "format-1/log_densities",
            ["combine", INPUTS / "subset_*.csv", "--likelihood", "plain", "--size", 50, "--bounds", "sigma=0:"],
        ),
        ("format-2/free_masses", ["barycenter", *CLOUDS, "--size", 5, "--masses", "free", "--iterations", 5]),
        ("format-2/fit_hand_written", ["fit", HERE / "models.py", GROUPS, "--parts", 3, "--size", 50]),
    ],
)
def test_the_same_command_returns_the_stored_result(name, words, tmp_path):
    out = copied(name, tmp_path)
    done = CliRunner().invoke(main, [*map(str, words), "--out", str(out)])
    assert done.exit_code == 0, done.output
    assert contents(out) == contents(HERE / name)


@pytest.mark.parametrize("name", CALLS)
def test_another_call_is_still_refused(name, tmp_path):
    with pytest.raises(InputError, match=r"tolerance=0\.0001, not 0\.5"):
        CALLS[name](out=copied(name, tmp_path), tolerance=0.5)


def test_a_stored_barycenter_grows():
    grown = raybary.grow(raybary.load(HERE / "format-1/barycenter"), [[[0, 0], [2, 0]], [[2, 0], [4, 0]]], 2)
    np.testing.assert_allclose(grown.points.mean(axis=0), [2.5, 0])


def test_an_unfinished_run_starts_again_with_a_note(tmp_path):
    out, rounds = copied("format-1/unfinished", tmp_path), []
    with pytest.raises(InputError, match="an unfinished run with seed=0"):
        files(out=out, seed=1)
    with pytest.warns(RaybaryWarning, match=r"raybary 0\.1\.0.*starts again"):
        result = files(out=out, callback=rounds.append)
    assert rounds == result.history and result.warnings == []
    assert np.array_equal(result.points, files().points)


def test_a_later_setting_counts_only_when_it_is_used():
    @dataclass
    class Later:
        size: int
        colour: str = "black"

    @dataclass
    class Careless:
        colour: str

    assert recorded_settings(Later(3)) == {"size": 3}
    assert recorded_settings(Later(3, "red")) == {"size": 3, "colour": "red"}
    with pytest.raises(TypeError, match="needs a default"):
        recorded_settings(Careless("black"))
