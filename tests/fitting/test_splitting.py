"""The parts add up to the model of a full run, or the model is refused. The judge is NumPyro's own log density."""

import jax
import numpy as np
import numpyro
import pandas as pd
import pytest

import raybary
from tests.fitting import ordinary
from tests.fitting.ordinary import assert_is_the_whole, halves, parts_of, pupils

SEEDS, slow = range(5), pytest.mark.slow
OF_ALL_THE_ROWS = [
    (ordinary.scaled_by_the_maximum, "'y' is not a sum over the rows"),
    (ordinary.centred, "'y' is not a sum over the rows"),
    (ordinary.school_means, "'y'"),
    (ordinary.trend, "'y' is not a sum over the rows"),
    (ordinary.autoregression, "'y' is not a sum over the rows"),
    (ordinary.prior_scaled_to_the_data, "prior of 'mu' depends on the data"),
]
OF_EACH_ROW = [ordinary.wall, ordinary.summed, ordinary.sufficient, ordinary.crossed, ordinary.school_predictor]
FORMS = [ordinary.correlated_slopes, ordinary.ordinal, ordinary.softmax, ordinary.mixture, ordinary.bivariate]


def cases(models, quick):
    """Every model on five seeds. The default run has the first seed of the `quick` ones, and all of the commonest."""
    commonest = (ordinary.scaled_by_the_maximum, ordinary.school_means, ordinary.wall)
    return [
        pytest.param(model, seed, marks=[] if model in commonest or (model in quick and not seed) else slow)
        for model in models
        for seed in SEEDS
    ]


@pytest.mark.parametrize(
    ("model", "seed"),
    cases(
        [*dict(OF_ALL_THE_ROWS), *OF_EACH_ROW, *FORMS, ordinary.splines, ordinary.marginal_by_school],
        quick=(ordinary.autoregression, ordinary.summed, ordinary.softmax, ordinary.marginal_by_school),
    ),
)
def test_one_table_is_cut_whatever_the_model_does_to_it(model, seed):
    with parts_of(model, table := pupils(seed, 241), 3, seed=seed) as (declared, joint, held):
        assert_is_the_whole(model, table, declared, joint)
        lengths = {
            n for part in held.each([lambda part: part.piece.program._arrays] * 3) for x in part for n in x.shape
        }
    assert declared.notes == () and max(lengths, default=0) <= 81


@pytest.mark.parametrize(
    ("model", "seed"),
    cases(
        [*OF_EACH_ROW, ordinary.scaled_by_a_tied_maximum, ordinary.doses],
        quick=(ordinary.school_predictor, ordinary.scaled_by_a_tied_maximum, ordinary.doses),
    ),
)
def test_parts_that_never_meet_add_up(model, seed):
    parts = halves(pupils(seed, 60, 12), parts=2)
    with parts_of(model, parts) as (declared, joint, _):
        assert_is_the_whole(model, pd.concat(parts), declared, joint)


@pytest.mark.parametrize(("model", "seed"), cases(dict(OF_ALL_THE_ROWS), quick=dict(OF_ALL_THE_ROWS)))
def test_parts_that_never_meet_refuse_a_model_of_all_the_rows(model, seed):
    with pytest.raises(raybary.InputError, match=dict(OF_ALL_THE_ROWS)[model]):
        raybary.fit(raybary.Model.from_numpyro(model), halves(pupils(seed, 400, 150), parts=2))


def test_a_covariate_that_is_constant_in_each_part_cannot_be_centred_there():
    parts = [part.assign(x=0.5 + j) for j, part in enumerate(halves(pupils(0)))]
    with pytest.raises(raybary.InputError, match="not a sum"):
        raybary.fit(raybary.Model.from_numpyro(ordinary.centred), parts)


def test_levels_that_look_like_measurements_are_not_taken_for_a_parts_own():
    table = pupils(0, 60, 60)
    with pytest.raises(raybary.InputError, match="shape or the labels of 'u' change"):
        raybary.fit(raybary.Model.from_numpyro(ordinary.doses), [table, table.assign(y=0.5 - table["y"])])


def test_every_owner_checks():
    def model(table):
        x = table["x"].to_numpy()
        ordinary.slope(table, np.where(np.isnan(x), np.nanmean(x), x))

    (parts := halves(pupils(0)))[2].loc[5, "x"] = np.nan
    with pytest.raises(raybary.InputError, match="not a sum"):
        raybary.fit(raybary.Model.from_numpyro(model), parts)


def test_parts_with_their_own_categories_agree_on_them():
    def model(table):
        ordinary.normal(table, ordinary.effects(len(table["name"].cat.categories))[table["name"].cat.codes.to_numpy()])

    parts = halves(pupils(0), "name", 2)
    with parts_of(model, [part.astype({"name": "category"}) for part in parts]) as (declared, joint, _):
        assert_is_the_whole(model, pd.concat(parts).astype({"name": "category"}), declared, joint)


@pytest.mark.parametrize("seed", SEEDS)
def test_arrays_of_two_lengths_each_count_once(seed):
    rng = np.random.default_rng(seed)
    data = {"treated": rng.normal(size=500), "control": rng.normal(size=300)}
    for given, parts in ((data, 8), ([{arm: y[j::2] for arm, y in data.items()} for j in (0, 1)], None)):
        with parts_of(ordinary.two_arms, given, parts, seed=seed) as (declared, joint, _):
            assert_is_the_whole(ordinary.two_arms, data, declared, joint)


def test_the_shorter_array_is_checked_too():
    def model(data):
        ordinary.two_arms({"treated": data["treated"], "control": data["control"] / data["control"].std()})

    rng = np.random.default_rng(0)
    with pytest.raises(raybary.InputError, match="'control' is not a sum"):
        raybary.fit(
            raybary.Model.from_numpyro(model), [{"treated": rng.random(50), "control": rng.random(30)} for _ in "ab"]
        )


def test_a_model_that_does_not_add_up_is_refused_by_its_site():
    with pytest.raises(raybary.InputError, match="'y' is not a sum over the rows"):
        raybary.fit(raybary.Model.from_numpyro(ordinary.centres_a_function_of_its_parameters), pupils(0), parts=2)


def test_a_sum_in_disguise_is_not_refused():
    with parts_of(ordinary.by_a_norm, table := pupils(0), 2) as (declared, joint, _):
        assert_is_the_whole(ordinary.by_a_norm, table, declared, joint)


@pytest.mark.parametrize("meet", [True, False])
def test_rows_that_a_callback_holds_are_no_prior(meet):
    def model(table):
        def log_likelihood(mu):
            return np.float32(-np.sum((table["y"].to_numpy() - mu) ** 2) / 2)

        @jax.custom_jvp
        def factor(mu):
            return jax.pure_callback(log_likelihood, np.float32(0), mu, vmap_method="sequential").astype(float)

        factor.defjvp(lambda primals, tangents: (factor(*primals), 0 * tangents[0]))
        numpyro.factor("y", factor(ordinary.sample("mu", ordinary.dist.Normal())))
        ordinary.sample("x", ordinary.dist.Gamma(2, 1), obs=table["x"].to_numpy())

    table = pupils(0, 30)
    with parts_of(model, *((table, 2) if meet else (halves(table, parts=2),))) as (_, joint, _):
        change = np.diff(joint(np.array([[0.0], [1.0]]))[:, 0])
    assert change == pytest.approx(table["y"].sum() - 31 / 2, rel=1e-4)


def test_another_axis_of_the_rows_length_is_not_cut():
    def model(data):
        beta = ordinary.effects(20)
        ordinary.sample("y", ordinary.dist.Normal(data["x"] @ beta + beta.mean()), obs=data["y"])

    rng = np.random.default_rng(0)
    with parts_of(model, data := {"x": rng.random((20, 20)), "y": rng.random(20)}, 2) as (declared, joint, _):
        assert_is_the_whole(model, data, declared, joint)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("meet", [True, False])
def test_by_hides_the_groups_own_effects_and_no_others(meet, seed):
    table = pupils(seed)
    data, parts = (table, 6) if meet else (halves(table, "g", 3), None)
    with parts_of(ordinary.arms, data, parts, "g", seed) as (declared, joint, _):
        assert_is_the_whole(ordinary.arms, table, declared, joint)
    assert declared.columns.names == ["beta[0]", "beta[1]", "u_sd", "sigma"] and declared.columns.left_out == ["u"]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("groups", [pytest.param(1, marks=slow), 2])
def test_centring_is_seen_with_few_groups_in_a_part(groups, seed):
    table, model = pupils(seed, 80, 2 * groups), ordinary.centred_with_effects
    with pytest.raises(raybary.InputError, match="'y' is not a sum over the groups of 'g'"):
        raybary.fit(raybary.Model.from_numpyro(model), halves(table, "g", 2), by="g")
    with parts_of(model, table, 2, "g", seed) as (declared, joint, _):
        assert_is_the_whole(model, table, declared, joint)


def test_centring_is_seen_with_one_group_in_a_part():
    with pytest.raises(raybary.InputError, match="'y' is not a sum over the groups of 'g'"):
        raybary.fit(raybary.Model.from_numpyro(ordinary.centred_with_effects), halves(pupils(0, 80, 2), "g", 2), by="g")


@pytest.mark.parametrize("renumbered", [False, True])
def test_whole_groups_may_be_treated_together(renumbered):
    parts, model = halves(pupils(0), "g", 2), ordinary.centred_within_schools
    given = [part.assign(g=pd.factorize(part["g"])[0]) for part in parts] if renumbered else parts
    with parts_of(model, given, by="g") as (_, joint, _), parts_of(model, pd.concat(parts), 1) as (_, whole, _):
        point = np.random.default_rng(0).random((1, 15))  # u_sd, b, sigma, and then the effects
        order = [0, *range(3, 15), 1, 2]
        np.testing.assert_allclose(joint(point)[0, [0, *np.add(order, 1)]], whole(point[:, order])[0])
    with pytest.raises(raybary.InputError, match="effects=True cannot be had"):
        raybary.fit(raybary.Model.from_numpyro(model), given, by="g", effects=True)


@pytest.mark.parametrize("meet", [True, False])
@pytest.mark.parametrize("model", [ordinary.crossed, pytest.param(ordinary.correlated_slopes, marks=slow)])
def test_an_owner_gets_only_the_effects_that_its_rows_use(model, meet):
    parts = halves(pupils(0, 2700, 900), "g")  # groups of one size, so that a third of the rows has a third of them
    table = pd.concat(parts)
    with parts_of(model, *((table, 3) if meet else (parts,))) as (declared, joint, _):
        assert_is_the_whole(model, table, declared, joint)
    assert max(map(len, declared.uses)) < len(declared.coordinates) / 3 + 15
