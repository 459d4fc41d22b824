import pickle

import numpy as np
import pandas as pd
import pytest

from raybary.errors import InputError
from raybary.measures.empirical import Empirical
from raybary.measures.table import Table
from raybary.storage.formats import read_table


def use(measure):
    return read_table(measure, label="measure 2", weight_column=True).checked()


def test_attributes():
    measure = Empirical([1, 2, 3])
    assert (measure.points.shape, measure.points.dtype, measure.weights, measure.names) == ((3, 1), float, None, None)
    measure = Empirical(pd.DataFrame({"x": [1, 2], "weight": [3, 4]}), weights=np.float32([1, 3]))
    assert (measure.names, measure.weights.dtype) == (["x", "weight"], float)
    assert (use(measure).names, use(measure).masses.tolist()) == (("x", "weight"), [1, 3])
    assert repr(measure) == "<Empirical of 2 weighted points in dimension 2: x, weight>"


def test_chains_and_notes_survive_until_the_points_change():
    measure = Empirical.of(Table("file", np.zeros((5, 1)), ("a",), chains=(2, 3), notes=("Cut off.",)))
    table = use(pickle.loads(pickle.dumps(measure)))
    assert (table.chains, table.notes) == ((2, 3), ("Cut off.",))
    measure.points = measure.points[1:]
    assert use(measure).chains == ()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, 2, 3]}, r"2 points, but its weights have shape \(3,\)"),
        ({"names": ["a"]}, "2 columns but 1 names"),
        ({"names": "ab"}, "2 columns but 1 names"),
        ({"names": ["a", "a"]}, "2 columns named 'a'"),
    ],
)
def test_shapes_are_checked_at_once(options, message):
    with pytest.raises(InputError, match=message):
        Empirical(np.eye(2), **options)


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        (
            Empirical([[0, 1], [2, np.nan], [3, np.nan]], names=["mu", "sigma"]),
            r", row 1: 'sigma' is NaN or missing \(2 of 3 rows are\)\. Remove those rows, or leave the column out",
        ),
        (Empirical([0, -np.inf]), r", row 1: column 1 of 1 is infinite \(1 of 2 rows is\)\. Remove"),
        (Empirical([0, -1e200]), r", row 1: .* is -1e\+200, and the limit"),
        (Empirical([0, 1], [1, -2]), ", row 1: the mass .* is negative, -2"),
        (Empirical([0, 1], [np.nan, 1]), ", row 0: the mass .* is NaN"),
        (Empirical([0, 1], [1, np.inf]), ", row 1: the mass .* is infinite"),
        (Empirical([0, 1], [0, 0]), ": every mass .* is zero"),
        (Empirical(np.empty((0, 2))), " is empty"),
        (Empirical(np.empty((2, 0))), " has no columns"),
        (Empirical(np.zeros((1, 100_001))), " has 100,001 columns, and the limit is 100,000"),
    ],
)
def test_values_are_checked_on_use_so_that_the_measure_is_named(measure, message):
    with pytest.raises(InputError, match=f"^measure 2{message}"):
        use(measure)
