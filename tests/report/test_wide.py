"""A posterior with long variables: its summary, its page, and its way through storage."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import raybary
from raybary.inference.correction.corrected import Corrected
from raybary.inference.diagnostics.verdict import Verdict
from raybary.interface.api.posteriors import result_of
from raybary.interface.cli.summary import as_json, as_text
from raybary.interface.results import Origin
from raybary.storage.formats.columns.elements import element_names

COUNTIES = [f"<b>{code}</b>, MN" for code in range(1200)]
VARIABLES = {"effect": {"county": COUNTIES}, "1|state": {"state": [9, 3, 27]}, "mu": {}, "tau": {}}


def posterior_of(variables, chains=4):
    names = [name for variable, axes in variables.items() for name in element_names(variable, axes.values())]
    draws = np.random.default_rng(0).normal(size=(200, len(names)))
    draws[:, 3:6] += [-50, 70, 0]
    draws[:50, 5] += 5
    draws[:, 6] = 0
    inputs = [{"label": "part 1", "fingerprint": "a", "rows": 9}]
    run = SimpleNamespace(inputs=inputs, settings={}, origin=lambda page: Origin({}, inputs, page))
    corrected = Corrected(draws, "model", 200.0, chains=chains)
    dimensions = {variable: list(axes) for variable, axes in variables.items()}
    return result_of(run, names, None, None, corrected, Verdict([], 1.0), dimensions=dimensions)


@pytest.fixture(scope="module")
def wide():
    return posterior_of(VARIABLES)


def test_the_summary_has_the_short_variables_first_and_abridges_the_long(wide):
    _, short, long, advice = as_text(wide).split("\n\n")
    assert re.findall(r"\n(\S+)", short) == ["mu", "tau", "1|state[9]", "1|state[3]", "1|state[27]"]
    means, worst = wide.summary()["mean"], wide.diagnostics["r_hat"].max()
    ends = re.match(r"effect: 1,200 elements, means from (\S+) to (\S+)\.\n", long).groups()
    assert list(map(float, ends)) == pytest.approx([means.min(), means.max()], abs=0.005)
    assert f"largest R-hat {worst:.3f}" in long and wide.names[3] in long and wide.names[4] in long
    assert len(long.splitlines()) < 8 and "--json" in advice
    assert list(as_json(wide)["summary"]) == list(means.index) == list(wide.to_pandas()) == wide.names


def test_a_narrow_result_is_printed_whole_and_in_order():
    narrow = posterior_of({"effect": {"county": range(85)}, "mu": {}})
    assert re.findall(r"\n(\S+)", as_text(narrow).split("\n\n")[1]) == narrow.names


def test_the_page_has_a_section_for_a_long_variable(wide):
    page = wide._stored().page
    sections = dict(re.findall(r'(?s)<section id="([\w-]+)"(.*?)</section>', page))
    assert re.findall(r"<th><a.*?>(.*?)</a>", sections["summary"])[:3] == ["mu", "tau", "1|state[9]"]
    assert "effect" not in sections["pairs"] and "tau" in sections["pairs"]
    plot, extremes, worst = sections["variable-1"].split("<table>")
    assert plot.count("h0") == 250
    codes = re.findall(r"&lt;b&gt;(\d+)", extremes)
    assert (codes[0], codes[-1], re.findall(r"&lt;b&gt;(\d+)", worst)[0]) == ("3", "4", "5")
    assert not re.search(r"<b>\d+</b>", page) and len(page) < 100_000


def test_a_variable_of_moderate_length_is_abridged_beside_short_ones():
    page = posterior_of({"effect": {"county": range(120)}, "tau": {}}, chains=0)._stored().page
    rows = re.findall(r"<th><a.*?>(.*?)</a>", page)
    assert (rows[0], len(rows), page.count("Caterpillar plot")) == ("tau", 11, 1)


def test_what_is_left_out_is_counted():
    variables = {f"u{number}": {"level": range(31)} for number in range(22)}
    result = posterior_of(variables | {f"s{number}": {} for number in range(1003)}, chains=0)
    text, page = as_text(result), result._stored().page
    assert "Not shown: 3 more parameters.\nNot shown: 2 more long variables." in text and "R-hat" not in text
    assert "leaves out 3 more parameters" in page and "2 more long variables (u20, u21)" in page


def test_labels_and_draws_survive_storage(wide, tmp_path):
    wide.save(tmp_path)
    loaded = raybary.load(tmp_path)
    assert_array_equal(loaded.draws, wide.draws)
    assert as_text(loaded) == as_text(wide)
    posterior = loaded.to_arviz().posterior
    assert (posterior["county"].values.tolist(), posterior["state"].values.tolist()) == (COUNTIES, [9, 3, 27])


def test_the_picture_shows_the_short_variables(wide, monkeypatch):
    monkeypatch.setattr("raybary.interface.report.picture", lambda draws, names, *_, **__: names)
    assert wide._picture(".png")[:2] == ["mu", "tau"]


def test_the_diagnostics_are_computed_once(monkeypatch):
    result = posterior_of({"effect": {"county": range(9)}})
    monkeypatch.setattr("raybary.interface.results.posterior.chain_diagnostics", pytest.fail)
    frame = result.diagnostics
    frame.iloc[:, :] = 0
    assert "Largest R-hat" in as_text(result) and result.diagnostics["r_hat"].max() > 1
