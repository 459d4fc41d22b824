import numpy as np
import pytest
from scipy.signal import lfilter

from raybary.inference.statistics.draws import effective_sizes
from raybary.measures.table import Table


def split_by_chance(rng, count, dimension, excess=1.0):
    """Powered subsets, whose means scatter by √N standard deviations."""
    centres = rng.normal(0, (count * excess) ** 0.5, (count, dimension))
    return [rng.normal(centre, 1, (1000, dimension)) for centre in centres]


def autoregressive(rng, correlation, shape):
    return lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], rng.normal(size=shape), axis=0)


def only(result):
    (warning,) = result.warnings
    return warning


def test_chance_alone_gives_a_disagreement_near_one_and_no_warning(combine, rng):
    results = [combine(split_by_chance(rng, 6, 4), method="pooled") for _ in range(40)]
    assert np.mean([result.disagreement for result in results]) == pytest.approx(1, abs=0.12)
    assert sum(bool(result.warnings) for result in results) <= 1


def test_subsets_that_disagree(combine, rng):
    result = combine(split_by_chance(rng, 8, 10, excess=9), size=20)
    assert result.disagreement == pytest.approx(9, rel=0.4)
    assert "disagree more than chance allows" in only(result)


def test_powered_subsets_called_plain_get_a_hint(combine, rng):
    assert "were powered, but combined as if they were not" in only(
        combine(split_by_chance(rng, 8, 10), likelihood="plain", size=20)
    )


def test_one_subset_far_off_in_one_of_many_parameters_is_named(combine, rng, tmp_path):
    subsets = split_by_chance(rng, 6, 50)
    subsets[4][:, 17] += 25
    for index, subset in enumerate(subsets):
        np.save(tmp_path / f"part{index}.npy", subset)
    warning = only(combine(sorted(tmp_path.iterdir()), method="pooled"))
    assert "part4.npy is far from the rest" in warning
    assert "'x18'" in warning


def test_too_few_effective_draws(combine, rng):
    subsets = [rng.normal(size=(2000, 2)) for _ in range(3)]
    subsets[1][:, 1] = autoregressive(rng, 0.98, 2000)
    assert any("too few effective draws" in warning and "'x2'" in warning for warning in combine(subsets).warnings)


@pytest.mark.parametrize("correlation", [0, 0.5, 0.9])
def test_effective_sizes_match_the_closed_form(rng, correlation):
    table = Table("chains", autoregressive(rng, correlation, (20_000, 20)), chains=(5000,) * 4)
    assert effective_sizes(table).mean() == pytest.approx(20_000 * (1 - correlation) / (1 + correlation), rel=0.08)


def test_chains_that_never_met_have_few_effective_draws(rng):
    values = np.concatenate([rng.normal(centre, 1, (1000, 1)) for centre in (0, 3)])
    assert effective_sizes(Table("chains", values, chains=(1000, 1000)))[0] < 10


def test_a_subset_given_twice(combine, rng):
    first, second = split_by_chance(rng, 2, 2)
    assert "hold the same draws" in only(combine([first, second, first.copy()]))


def test_heavy_tails(combine, rng):
    result = combine([rng.standard_cauchy((4000, 1)) for _ in range(3)])
    assert "tails of 'x1'" in only(result)


def test_skewed_subsets_are_warned_of_only_if_plain(combine, rng):
    subsets = [rng.gamma(2, size=(2000, 1)) - 2 for _ in range(8)]
    assert "far from Gaussian in 'x1'" in only(combine(subsets, likelihood="plain"))
    assert combine(subsets).warnings == []


def test_one_subset_comes_back_as_it_was(combine, rng, overlap):
    subset = rng.gamma(3, size=(4000, 2))
    result = combine([subset], likelihood="plain", size=1000)
    assert overlap(result.draws, subset).min() > 0.97
    assert (result.disagreement, result.warnings) == (0, [])


def test_fitted_values_of_a_subsets_own_rows_are_warned_of_and_do_no_harm(combine, rng):
    subsets = [rng.normal(5, 0.1, (2000, 2)) for _ in range(4)]
    result = combine([np.column_stack([beta, beta @ rng.normal(size=(2, 3))]) for beta in subsets])
    assert "not in the same way in every subset: 'x3', 'x4', 'x5'" in only(result)
    assert result.draws[:, :2].mean(axis=0) == pytest.approx(5, abs=0.01)
    assert result.draws[:, :2].std(axis=0) == pytest.approx(0.1, rel=0.05)
