"""Real MCMC draws and default settings, judged by a run on all the data."""

import warnings
from pathlib import Path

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
