"""Every public name explains itself, with an example that gives the output it shows."""

import doctest
import inspect

import numpy as np
import pytest

import raybary

PUBLIC = {name: getattr(raybary, name) for name in raybary.__all__}
METHODS = {
    f"{kind.__name__}.{name}": method
    for kind in (raybary.Barycenter, raybary.Posterior)
    for name, method in inspect.getmembers(kind, inspect.isfunction)
    if not name.startswith("_")
}


@pytest.mark.parametrize("name", [*PUBLIC, *METHODS])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, report = inspect.getdoc((PUBLIC | METHODS)[name]), []
    example = doctest.DocTestParser().get_doctest(text, {"raybary": raybary, "np": np}, name, None, 0)
    outcome = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert outcome.attempted and not outcome.failed, "".join(report)


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if inspect.isfunction(value)])
def test_a_function_says_what_it_returns_and_raises(name):
    assert all(f"\n{heading}:\n" in inspect.getdoc(PUBLIC[name]) for heading in ("Args", "Returns", "Raises"))
