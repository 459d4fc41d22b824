"""Each mistake in a model gets an error that says which it is."""

import numpy as np
import pytest

from raybary import InputError, Model
from tests.correction import exact


@pytest.mark.parametrize("likelihood", ["powered", "plain"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: lambda theta, y: -f(theta, y), "log_likelihood has the wrong sign"),
        (lambda f: lambda theta, y: 5 * f(theta, y), r"powered already: it is [45]\.?\d* times too sharp"),
        (lambda f: lambda theta, y: f(theta, y) / len(y), "times too flat"),
        (
            lambda f: lambda theta, y: f(theta, y) + theta["Sigma"],
            r"'Sigma' at .*line \d+, but theta has 'mu', 'sigma'",
        ),
        (lambda f: lambda theta, y: f(theta, y).sum(), r"returned shape \(\) for 7 points"),
        (lambda f: lambda theta, y: f(theta, y)[:, None], r"returned shape \(7, 1\)"),
        (lambda f: lambda theta, y: y - theta["mu"], r"ValueError.*'mu' of shape \(7,\)"),
        (lambda f: lambda theta, y: f(theta, y) + theta["mu"][0], "depends on the other points"),
        (lambda f: lambda theta, y: f(theta, np.r_[y, np.nan]), r"with data\[0\] is NaN at 100%"),
        (lambda f: lambda theta, y: np.where(theta["mu"] > 0, f(theta, y), -np.inf), "is -inf at"),
        (lambda f: lambda theta, y: f(theta, y + 1), r"does not describe the draws .* puts 'mu' elsewhere"),
        (lambda f: lambda theta, y: 0 * theta["mu"], "same value whatever the parameters"),
    ],
)
def test_a_wrong_likelihood(combine, likelihood, change, message):
    problem = exact.normal(likelihood, rows=60)
    model = Model(problem.model.log_prior, change(problem.model.log_likelihood))
    with pytest.raises(InputError, match=message):
        combine(problem.subsets, likelihood, model=model, data=problem.data)


@pytest.mark.parametrize("likelihood", ["powered", "plain"])
@pytest.mark.parametrize("make", [exact.regression, exact.ridge])
def test_a_negated_prior(combine, make, likelihood):
    problem = make(likelihood)
    model = Model(lambda theta: -problem.model.log_prior(theta), problem.model.log_likelihood)
    with pytest.raises(InputError, match="log_prior has the wrong sign"):
        combine(problem.subsets, likelihood, model=model, data=problem.data)


@pytest.mark.parametrize("likelihood", ["powered", "plain"])
def test_data_in_another_order(combine, likelihood):
    problem = exact.regression(likelihood)
    data = [problem.data[index] for index in (0, 2, 1, 3)]
    with pytest.raises(InputError, match=r"data\[(1|2)\] was given for subsets\[\1\], but it fits .* subsets\[[12]\]"):
        combine(problem.subsets, likelihood, model=problem.model, data=data)


@pytest.mark.parametrize(("sampled", "declared"), [("plain", "powered"), ("powered", "plain")])
def test_the_wrong_convention(combine, sampled, declared):
    problem = exact.regression(sampled)
    with pytest.raises(InputError, match=f"set likelihood='{sampled}'"):
        combine(problem.subsets, declared, model=problem.model, data=problem.data)


def test_a_prior_that_was_left_whole_is_no_mistake(combine):
    plain, alone = exact.ridge("plain", rows=50), exact.ridge("powered", rows=50)
    whole_prior = exact.problem(
        plain.model, lambda rng, y, *_: exact.draw_ridge(rng, y, 1, 1, 2000), plain.data, "plain"
    )
    result = combine(whole_prior.subsets, "plain", model=plain.model, data=plain.data)
    assert exact.distance(result, alone.truth) < 0.035


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": None}, "go together"),
        ({"model": None}, "go together"),
        ({"data": [1, 2]}, "5 subsets, but data for 2"),
        ({"data": ["no such file.csv"] * 5}, "does not exist"),
        ({"model": len}, "must be a raybary.Model"),
        ({"model": "missing.py"}, "does not exist"),
        ({"correction": "exact"}, "Choose from 'auto'"),
        ({"model": None, "data": None, "correction": "model"}, "needs the model and its data"),
        ({"correction": "stored"}, r"there are none in 'subsets\[0\]'"),
        ({"parameters": ["mu"]}, "keep all the model's variables in parameters"),
    ],
)
def test_bad_arguments(combine, options, message):
    problem = exact.normal("plain")
    with pytest.raises(InputError, match=message):
        combine(problem.subsets, "plain", **{"model": problem.model, "data": problem.data, "size": 20, **options})


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("import raybary\n1 / 0", "line 2: ZeroDivisionError"),
        ("def f(:", "SyntaxError.*line 1"),
        ("modle = 1", "defines no Model named `model`"),
        ("import raybary\nmodel = raybary.Model(0.0, len)", "log_prior must be a function"),
    ],
)
def test_a_bad_file(combine, tmp_path, source, message):
    (tmp_path / "model.py").write_text(source)
    with pytest.raises(InputError, match=message):
        combine([[0.0, 1.0]] * 2, "plain", model=tmp_path / "model.py", data=[0, 0])
