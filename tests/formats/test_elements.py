"""Elements' names, whatever their labels."""

import datetime
import io

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from raybary.storage.formats import Metadata, find_parameters, match_columns, to_arviz, write_table
from raybary.storage.formats.columns.elements import element_names, join_name, split_name, variables_of

VARIABLES = ["1|state", "C(edu)", "bs(x, df=4)", "I(x ** 2)", "x:z[a]", "I(x / 2)", "b.1"]
LABELS = ["Paris, FR", "(0, 10]", "a[1]", ("a", 1), datetime.date(2020, 1, 31), "", " a", "a", '"a"', '12"']
TEXT = st.text('a1[],". \n', max_size=6)


@settings(max_examples=200, deadline=None)
@given(TEXT.filter(bool), st.lists(TEXT, min_size=1, max_size=3).map(tuple))
def test_any_text_splits_as_it_was_joined(variable, labels):
    assert split_name(join_name(variable, labels)) == (variable, labels)


def test_only_labels_that_need_quotes_get_them():
    assert join_name("a", [1, "St. Paul's", '12"', "(x)"]) == "a[1,St. Paul's,12\",(x)]"
    assert join_name("a", ["Paris, FR", 2]) == 'a["Paris, FR",2]'


def test_labels_that_print_alike_get_distinct_names():
    assert element_names("a", [[1, "1", "1 (2)", 1]]) == ["a[1]", "a[1 (3)]", "a[1 (2)]", "a[1 (4)]"]


@pytest.mark.parametrize("variable", VARIABLES)
def test_a_variable_is_selected_whole_and_keeps_its_axes(variable):
    elements = element_names(variable, [LABELS, [9, 3, 27]])
    names = ["mu", *elements]
    assert find_parameters(names, [variable]) == elements
    values, metadata = np.random.default_rng(0).normal(size=(5, len(names))), Metadata({variable: ["bin", "county"]})
    content = write_table(values, names, ".nc", metadata)
    with xr.open_dataset(io.BytesIO(content), group="posterior") as stored:
        for posterior in (stored, to_arviz(values, names, metadata).posterior):
            array = posterior[variable.replace("/", "\N{DIVISION SLASH}")]
            assert array["bin"].values.tolist() == list(map(str, LABELS))
            assert array["county"].values.tolist() == [9, 3, 27]
            assert_array_equal(array.values.reshape(5, -1), values[:, 1:])


@pytest.mark.parametrize("extension", [".csv", ".parquet", ".nc"])
def test_awkward_labels_read_back(read, extension):
    names = element_names("x:z[a]", [[*LABELS, "a"]])
    values = np.random.default_rng(0).normal(size=(50, len(names)))
    assert_array_equal(read(write_table(values, names, extension)).select(names).values, values)


def test_a_declared_scalar_may_look_like_an_element():
    assert list(variables_of(["x:z[a]", "b.1"], {"x:z[a]": [], "b.1": []})) == ["x:z[a]", "b.1"]


def test_an_element_may_be_named_without_its_quotes():
    names = element_names("a", [["Paris, FR", "(0, 10]"]])
    assert find_parameters(names, ["a[Paris, FR]", "a[(0, 10]]"]) == names
    assert match_columns("xy", [names, ["a[(0, 10]]", "a[Paris, FR]"]]).names == tuple(names)
