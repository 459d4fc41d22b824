"""Settings, columns and the reference."""

import json

import numpy as np
import pandas as pd
import pytest

import raybary
from raybary import InputError


def frame(rng, **means):
    return pd.DataFrame({name: rng.normal(mean, 1, 1000) for name, mean in means.items()})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": None}, "wrong by √N"),
        ({"likelihood": "tempered"}, "cannot be 'tempered'"),
        ({"size": 0}, "whole number"),
        ({"size": 10.5}, "whole number"),
        ({"subset_sizes": [1]}, "1 entries for 2 subsets"),
        ({"subset_sizes": [1, 0]}, "above zero"),
        ({"subset_sizes": [1, float("nan")]}, "above zero"),
        ({"parameters": []}, "list of names"),
        ({"bounds": [(0, 1)]}, "map names to pairs"),
        ({"bounds": {"a": 0}}, r"\(lower, upper\)"),
        ({"bounds": {"a": (1, 0)}}, "lower one first"),
        ({"method": "wasp"}, "Choose from 'barycenter'"),
        ({"method": "pie", "moments": "barycenter"}, "Leave it out"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(InputError, match=message):
        raybary.combine([[0.0, 1.0]] * 2, **{"likelihood": "plain", **options})


def test_settings_made_of_numpy_values_are_strict_json(combine, rng, tmp_path):
    subsets, bounds = [frame(rng, a=10)] * 2, {"a": (np.float32(0), np.inf)}
    combine(subsets, size=np.int32(5), subset_sizes=np.array([1, 3]), bounds=bounds, out=tmp_path)
    stored = json.loads((tmp_path / "run.json").read_text(), parse_constant=pytest.fail)["settings"]
    assert (stored["size"], stored["subset_sizes"], stored["bounds"]) == (5, [1, 3], {"a": [0, None]})


def test_columns_are_matched_by_name_and_extras_are_left_out(combine, rng):
    first = frame(rng, **{"b[1]": -10, "b[2]": 20, "extra": np.nan})
    result = combine([first, frame(rng, **{"b.2": 20, "b.1": -10})])
    assert result.names == ["b[1]", "b[2]"]
    assert result.draws.mean(axis=0) == pytest.approx([-10, 20], abs=0.1)
    assert result.warnings == ["Left out, because not every subset has them: 'extra'."]


def test_parameters_selects_a_vector_and_ignores_the_rest(combine, rng):
    subsets = [frame(rng, **{"bad": np.nan, "b[1]": 1, "s": 3, "b[2]": 2}) for _ in range(2)]
    result = combine(subsets, parameters=["s", "b"])
    assert result.names == ["s", "b[1]", "b[2]"]
    assert result.draws.mean(axis=0) == pytest.approx([3, 1, 2], abs=0.1)


def test_bad_columns(combine, rng):
    ab, array = frame(rng, a=0, b=0), rng.normal(size=(100, 2))
    for subsets, options, message in [
        ([ab, frame(rng, c=0)], {}, "no parameter in common"),
        ([ab, frame(rng, a=0)], {"parameters": ["a", "b"]}, "has no parameter 'b'"),
        ([ab, ab], {"bounds": {"sigma": (0, None)}}, "No parameter is named 'sigma'"),
        ([ab, array], {}, "names its columns"),
        ([array, array[:, :1]], {}, "has 2 columns"),
        ([array, array[:1]], {}, "only one draw"),
        ([{"beta": np.zeros((20, 4001))}], {}, "at most 4,000"),
        ([ab, ab], {"reference": array}, "without names"),
        ([ab, ab], {"reference": frame(rng, c=0)}, "none of the parameters"),
    ]:
        with pytest.raises(InputError, match=message):
            combine(subsets, **options)


def test_the_reference_is_matched_by_name(combine, rng):
    result = combine([frame(rng, a=0, b=5, c=9) for _ in range(2)], reference=frame(rng, c=11, other=0, a=0))
    assert result.accuracy == pytest.approx({"a": 0.97, "c": 0.33}, abs=0.04)
