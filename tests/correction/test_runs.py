"""A corrected run is stored, shown, resumed and told from others, as any run is."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import raybary
from raybary import InputError, Model
from raybary.interface.cli import main
from tests.correction import exact

MODEL_FILE = """
import numpy as np, raybary

def log_likelihood(theta, data):
    residuals = (data["y"].to_numpy() - theta["mu"][:, None]) / theta["sigma"][:, None]
    return -len(data) * np.log(theta["sigma"]) - np.sum(residuals**2, axis=1) / 2

model = raybary.Model(lambda theta: 0 * theta["mu"], log_likelihood)
"""


def test_the_command_its_summary_and_its_report(tmp_path):
    problem, out = exact.normal("plain"), tmp_path / "out"
    (tmp_path / "model.py").write_text(MODEL_FILE)
    for index, (draws, y) in enumerate(zip(problem.subsets, problem.data, strict=True)):
        draws.to_csv(tmp_path / f"subset_{index}.csv", index=False)
        pd.DataFrame({"y": y}).to_parquet(tmp_path / f"part_{index}.parquet")
    words = ["combine", f"{tmp_path}/subset_*.csv", "--likelihood", "plain", "--iterations", "3"]
    done = CliRunner().invoke(
        main, [*words, f"--model={tmp_path}/model.py", f"--data={tmp_path}/part_*", f"--out={out}"]
    )
    assert done.exit_code == 0, done.output
    result = raybary.load(out)
    assert (result.correction, result.effective_size) == ("model", 1000) and exact.distance(
        result, problem.truth
    ) < 0.035

    with pytest.warns(raybary.RaybaryWarning, match="lp__"):
        before = raybary.combine(problem.subsets, likelihood="plain", iterations=3).draws[:, 1].mean()
    move = (result.draws[:, 1].mean() - before) / result.draws[:, 1].std()
    assert "Correction: model, effective size 1,000" in done.stdout and done.stdout.endswith(f"{move:+.2f}\n")
    assert CliRunner().invoke(main, ["show", str(out)]).stdout == done.stdout
    assert json.loads((out / "run.json").read_text())["moves"]["sigma"] == pytest.approx(move)
    page = (out / "report.html").read_text()
    assert "<dt>Correction</dt><dd>model</dd>" in page and "<th>moved</th>" in page and f"{abs(move):.2f}</td>" in page


def test_a_changed_model_or_data_never_gets_the_old_answer(combine, tmp_path):
    problem, shift = exact.normal("plain"), [0.0]
    model = Model(lambda theta: shift[0] * theta["mu"], problem.model.log_likelihood)
    arguments = {"model": model, "data": problem.data, "size": 50, "out": tmp_path}
    first, rounds = combine(problem.subsets, "plain", **arguments), []
    again = combine(problem.subsets, "plain", **arguments, callback=rounds.append)
    assert np.array_equal(again.draws, first.draws) and not rounds
    changes = {
        r"other data or another model \(number 5": {"data": [*problem.data[:4], problem.data[4] + 1e-6]},
        "another setting of model": {"model": None, "data": None},
        "another setting of correction": {"correction": "none"},
    }
    for message, change in changes.items():
        with pytest.raises(InputError, match=message):
            combine(problem.subsets, "plain", **{**arguments, **change})
    shift[0] = 0.01  # the same function, with another global
    with pytest.raises(InputError, match="another model"):
        combine(problem.subsets, "plain", **arguments)


def test_log_densities_that_are_added_or_changed_make_another_run(combine, tmp_path):
    problem = exact.normal("plain")
    for name, first in {"none": problem.subsets, "other": problem.stored(lambda draws: np.log(draws["sigma"]))}.items():
        combine(first, "plain", size=50, out=tmp_path / name)
        with pytest.raises(InputError, match="other log densities"):
            combine(problem.stored(), "plain", size=50, out=tmp_path / name)


@pytest.mark.parametrize("method", ["barycenter", "swiss"])
def test_an_interrupted_correction_goes_on_with_the_same_bits(combine, tmp_path, method):
    problem, points = exact.ridge("plain"), []

    def run(fuse=np.inf, **options):
        points.clear()

        def log_likelihood(theta, y):
            points.append(len(theta["a"]))
            if sum(points) > fuse:
                raise KeyboardInterrupt
            return problem.model.log_likelihood(theta, y)

        model = Model(problem.model.log_prior, log_likelihood)
        return combine(problem.subsets, "plain", model=model, data=problem.data, workers=1, method=method, **options)

    whole, total = run(), sum(points)
    with pytest.raises(KeyboardInterrupt):
        run(total - 8000, out=tmp_path)
    resumed = run(out=tmp_path, callback=pytest.fail)
    assert np.array_equal(resumed.draws, whole.draws) and sum(points) <= total - 4 * 6000
