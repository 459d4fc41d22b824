"""Real MCMC draws and default settings, judged by a run on all the data."""

import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import raybary

EXAMPLES = Path(__file__).parents[2] / "examples"


def combined(folder, likelihood):
    """The result, and the full-data draws in the same columns."""
    with warnings.catch_warnings(action="ignore", category=raybary.RaybaryWarning):
        result = raybary.combine(sorted(folder.glob("*.csv")), likelihood=likelihood, backend="threads")
    return result, pd.read_parquet(folder.parent / "full.parquet")[result.names].to_numpy(float)


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("wells/powered", 0.955),
        ("wells/plain", 0.95),
        ("wells/sorted", 0.94),
        ("bike/powered", 0.78),
        ("bike/plain", 0.78),
    ],
)
def test_wells_and_bike(shared_data, overlap, name, least):
    result, truth = combined(shared_data / "subsets" / name, "plain" if name.endswith("plain") else "powered")
    assert overlap(result.draws, truth).mean() >= least
    assert result.draws.std(axis=0) == pytest.approx(truth.std(axis=0), rel=0.07)
    if name.startswith("bike"):
        assert "disagree more than chance allows" in result.warnings[0]
    elif name == "wells/sorted":  # the draws cannot show that these are Gaussian all the way to the answer
        assert ["too far apart" in warning for warning in result.warnings] == [True]
    else:
        assert result.warnings == []


def test_the_doctor_visits_example(overlap):
    result, truth = combined(EXAMPLES / "randhie" / "subsets", "powered")
    assert result.correction == "stored" and overlap(result.draws, truth).min() >= 0.93
    assert result.draws.std(axis=0) == pytest.approx(truth.std(axis=0), rel=0.07)
    assert result.warnings == []


def test_the_shards_example_matches_least_squares_on_all_the_rows(tmp_path):
    example = runpy.run_path(str(EXAMPLES / "shards.py"))
    paths = example["write_shards"](str(tmp_path))
    result = example["combine_shards"](paths, backend="threads")

    rows = pd.concat(map(pd.read_csv, paths))
    design = np.column_stack([np.ones(len(rows)), rows["x"]])
    coefficients, (squares,), *_ = np.linalg.lstsq(design, rows["y"].to_numpy())
    sigma = np.sqrt(squares / len(rows))
    errors = sigma * np.sqrt([*np.diag(np.linalg.inv(design.T @ design)), 0.5 / len(rows)])
    assert np.abs((result.draws.mean(axis=0) - [*coefficients, sigma]) / errors).max() < 0.25
    assert result.draws.std(axis=0) == pytest.approx(errors, rel=0.1)
    assert result.warnings == []
