import pytest

from raybary.errors import InputError
from raybary.storage.formats import find_parameters, match_columns

NAMES = ["beta[1]", "beta[2]", "beta_raw", "L[1,2]", "sigma", "Sigma[1]"]


@pytest.mark.parametrize(
    ("wanted", "expected"),
    [
        (["beta"], ["beta[1]", "beta[2]"]),
        ("beta_raw", ["beta_raw"]),
        (["sigma", "beta.2", "beta"], ["sigma", "beta[2]", "beta[1]"]),
        (["L.1.2"], ["L[1,2]"]),
        ([" l[1, 2]"], ["L[1,2]"]),
        (["Sigma"], ["Sigma[1]"]),
    ],
)
def test_find_parameters(wanted, expected):
    assert find_parameters(NAMES, wanted) == expected


@pytest.mark.parametrize(
    ("wanted", "message"),
    [
        ("betta", "Did you mean 'beta'"),
        ("beta[3]", r"Did you mean 'beta\[2\]'"),
        ("SIGMA", r"Did you mean 'sigma', 'Sigma\[1\]'"),
        ("xyz", "Choose from 'beta', 'beta_raw'"),
        (0, "chosen by name"),
    ],
)
def test_an_unknown_parameter_gets_near_matches(wanted, message):
    with pytest.raises(InputError, match=message):
        find_parameters(NAMES, [wanted])


def test_columns_match_by_name_through_spelling_spaces_and_case():
    matching = match_columns(
        "xyz", [["log dose", "t[1,2]", "u"], ["T.1.2", "LogDose", "v"], ["u", "t[1, 2]", "Log_dose"]]
    )
    assert matching.names == ("log dose", "t[1,2]")
    assert matching.columns == (("log dose", "t[1,2]"), ("LogDose", "T.1.2"), ("Log_dose", "t[1, 2]"))
    assert matching.left_out == {"u": ("y",), "v": ("x", "z")}


def test_case_counts_where_one_measure_needs_it():
    matching = match_columns("xy", [["A", "b"], ["a", "A", "B"]])
    assert (matching.columns, matching.left_out) == ((("A", "b"), ("A", "B")), {"a": ("x",)})


def test_case_counts_where_it_tells_variables_apart():
    matching = match_columns("xy", [["sigma", "Sigma[1]"], ["sigma[1]", "Sigma"]])
    assert matching.names == ()


def test_counting_from_zero_and_from_one_do_not_mix():
    with pytest.raises(InputError, match="pymc counts the elements of 'b' from 0 and stan from 1"):
        match_columns(["stan", "pymc"], [["b[1]", "b[2]"], ["b[0]", "b[1]"]])
    assert match_columns("xy", [["b[1]", "b[2]"], ["b[1]", "b[2]", "b[3]"]]).names == ("b[1]", "b[2]")


def test_two_spellings_of_one_name_in_one_measure():
    with pytest.raises(InputError, match="y has two columns that both mean"):
        match_columns("xy", [["b[1]"], ["b[1]", "b.1"]])
