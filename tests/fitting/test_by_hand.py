"""`fit` with a sampler of the user's own. It is exact and quick, so the splitting and the storage are tested here."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import raybary
from raybary.interface.cli import main
from tests.fitting import models

pytestmark = pytest.mark.filterwarnings("ignore::raybary.RaybaryWarning")
QUICK = {"size": 100, "iterations": 1, "backend": "threads", "workers": 1}
MODEL_FILE = "from tests.fitting.models import hand_model\nmodel = hand_model()\n"


def test_a_rare_level_gets_the_conjugate_answer():
    table, seen = models.counts(), []
    result = raybary.fit(models.hand_model(seen.append), table, parts=8)
    assert result.correction == "model" and models.score(result, models.true_rates(table)) >= 0.95
    assert [len(part) for part in seen] == [250] * 8 and any(3 not in set(part["level"]) for part in seen)
    assert pd.concat(seen).value_counts().sort_index().equals(table.value_counts().sort_index())


def test_a_file_is_split_as_its_table_is_and_parts_are_taken_as_given(tmp_path):
    (table := models.counts()).to_parquet(tmp_path / "all.parquet")
    seen = []
    expected = raybary.fit(models.hand_model(seen.append), table, parts=3, **QUICK)
    for index, part in enumerate(seen):
        part.to_csv(tmp_path / f"part_{index}.csv", index=False)
    (tmp_path / "model.py").write_text(MODEL_FILE)
    for data in (["all.parquet", "--parts", "3"], ["part_*.csv"]):
        words = ["fit", tmp_path / "model.py", tmp_path / data[0], *data[1:], "--size", 100, "--iterations", 1]
        done = CliRunner().invoke(main, [*map(str, words), "--out", str(tmp_path / "out"), "--overwrite"])
        assert done.exit_code == 0 and "100 draws from 3 parts" in done.stdout, done.output
        assert "3 of 3 parts are done" in done.stderr
        assert np.array_equal(raybary.load(tmp_path / "out").draws, expected.draws)
        (tmp_path / "out/run.json").rename(tmp_path / "run.json")
        (tmp_path / "out").rename(tmp_path / f"out-{len(data)}")


def test_no_finished_part_is_sampled_again(tmp_path):
    table, seen = models.counts(), []

    def fail_at_the_third(part):
        seen.append(part)
        if len(seen) == 3:
            raise OSError("the disk is gone")

    model, options = models.hand_model(fail_at_the_third), {"parts": 4, "out": tmp_path, **QUICK}
    with pytest.raises(raybary.RunError, match=r"sample with part 3 failed at .*models.py, line \d+ .*disk is gone"):
        raybary.fit(model, table, **options)
    resumed = raybary.fit(model, table, **options)
    assert len(seen) == 5 and not (tmp_path / "checkpoints").exists()
    assert np.array_equal(raybary.fit(model, table, **options).draws, resumed.draws) and len(seen) == 5
    assert np.array_equal(raybary.fit(models.hand_model(), table, parts=4, **QUICK).draws, resumed.draws)


def test_another_model_or_other_data_never_get_the_stored_answer(tmp_path):
    table, model, options = models.counts(), models.hand_model(), {"parts": 2, "out": tmp_path, **QUICK}
    raybary.fit(model, table, **options)
    other = raybary.Model(lambda theta: 2 * model.log_prior(theta), model.log_likelihood, model.sample)
    for changed in ((other, table), (model, table.assign(y=table["y"] + 1))):
        with pytest.raises(raybary.InputError, match="overwrite"):
            raybary.fit(*changed, **options)


def test_a_parts_divergences_and_bad_mixing_are_named():
    model = models.hand_model()

    def sample(table, power, prior_power, seed):
        draws = pd.DataFrame(model.sample(table, power, prior_power, seed)["rate"]).add_prefix("rate.")
        if len(table) == 900:
            draws["rate.0"] = np.sort(draws["rate.0"])
        return draws.assign(divergent__=np.arange(len(draws)) < 7 * (len(table) == 1100))

    table = models.counts()
    warnings = raybary.fit(
        raybary.Model(model.log_prior, model.log_likelihood, sample), [table[:900], table[900:]], **QUICK
    ).warnings
    for words in ("divergences in data[1] (7 of 2,000", "R-hat is above 1.05 in data[0]", "under 100 in data[0]"):
        assert sum(words in one for one in warnings) == 1, warnings


def group_model(seen, marginal):
    def moments(table):
        return table.groupby("patient")["y"].agg(["mean", "size"]).to_numpy().T

    def log_prior(theta):
        return np.where(theta["tau"] > 0, -(theta["mu"] ** 2) / 50 - theta["tau"] ** 2 / 8, -np.inf)

    def log_marginal(theta, table):
        means, rows = moments(table)
        return stats.norm.logpdf(means, theta["mu"][:, None], np.sqrt(theta["tau"][:, None] ** 2 + 1 / rows)).sum(1)

    def sample(table, power, prior_power, seed):
        seen.append((set(table["patient"]), power))
        rng = np.random.default_rng(seed)
        theta = {"mu": rng.uniform(-1, 3, 100_000), "tau": rng.uniform(0, 3, 100_000)}
        masses = np.exp(prior_power * log_prior(theta) + power * log_marginal(theta, table))
        chosen = rng.choice(len(masses), 1500, p=masses / masses.sum())
        effects = rng.normal(size=(1500, table["patient"].nunique()))
        return {name: own[chosen] for name, own in theta.items()} | {"effect": effects}

    return raybary.Model(log_prior, log_marginal if marginal else lambda theta, _: theta["effect"].sum(axis=1), sample)


@pytest.mark.parametrize("marginal", [True, False])
def test_groups_stay_whole_and_their_effects_are_not_merged(marginal):
    table, seen = models.patients(), []
    result = raybary.fit(group_model(seen, marginal), table, parts=3, by="patient")
    assert [(len(groups), power) for groups, power in seen] == [(20, 1.0)] * 3
    assert result.names == ["mu", "tau"] and result.correction == ("model" if marginal else "none")
    assert any("uncorrected" in one and "effect" in one for one in result.warnings) != marginal
    assert models.score(result, models.true_spread(table)) >= (0.95 if marginal else 0.85)


def test_a_group_in_two_given_parts_is_reported():
    table = models.patients(30)
    result = raybary.fit(group_model([], True), [table[::2], table[1::2]], by="patient", **QUICK)
    assert any("have a value of 'patient' in common" in one for one in result.warnings)


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (models.counts(), {}, "say how many parts"),
        (models.counts(), {"parts": 0}, "parts"),
        (models.counts(5), {"parts": 8}, "5 rows, too few for 8 parts"),
        (models.counts(), {"parts": 8, "by": "level"}, "4 groups of 'level', too few"),
        (models.counts(), {"parts": 2, "by": "patient"}, "no such column"),
        (models.counts().assign(g=np.nan), {"parts": 2, "by": "g"}, "missing in 2,000 rows"),
        ([models.counts(), models.counts()[:0]], {}, "has no rows"),
        ([models.counts()] * 2, {"parts": 3}, "in 2 parts already"),
        (object(), {"parts": 2}, "rows cannot be told apart"),
    ],
)
def test_bad_data(data, options, words):
    with pytest.raises(raybary.InputError, match=words):
        raybary.fit(models.hand_model(pytest.fail), data, **options)


def test_a_model_that_cannot_sample():
    with pytest.raises(raybary.InputError, match="can sample"):
        raybary.fit(raybary.Model(abs, max), models.counts(), parts=2)
    with pytest.raises(raybary.InputError, match="from_numpyro"):
        raybary.fit(models.numpyro_rates, models.counts(), parts=2)


def test_a_shorter_array_is_not_counted_once_for_each_part():
    def log_likelihood(theta, data):
        return -sum(np.sum((y - theta[arm][:, None]) ** 2, axis=1) for arm, y in data.items()) / 2

    def sample(data, power, prior_power, seed):
        rng = np.random.default_rng(seed)
        return {arm: rng.normal(y.mean(), (power * len(y)) ** -0.5, 500) for arm, y in data.items()}

    model = raybary.Model(lambda theta: 0 * theta["treated"], log_likelihood, sample)
    with pytest.raises(raybary.InputError, match="not a sum over the rows of part 1"):
        raybary.fit(model, {"treated": np.arange(500.0) % 3, "control": np.arange(300.0) % 2}, parts=4, workers=1)
