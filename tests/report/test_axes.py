import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from raybary.interface.report.axes import axis_between, axis_for, spans_decades, to_scale
from raybary.interface.report.charts import density
from raybary.interface.report.text import number, shortened

LEVELS = (np.arange(2000) + 0.5) / 2000
NORMAL = stats.norm.ppf(LEVELS)


def value_of(label):
    return float(label.replace("−", "-"))


@given(st.integers(-20, 20), st.floats(1, 10), st.floats(-1e9, 1e9), st.sampled_from([120, 232, 960]))
def test_ticks_give_a_scale_and_stand_where_their_labels_say(power, width, offset, pixels):
    unit = 10.0**power
    axis = axis_between(offset * unit, (offset + width) * unit)
    ticks = axis.ticks(pixels)
    assert len({tick.label for tick in ticks}) == len(ticks) >= 2
    for position, label in ticks:
        assert -1e-6 <= position <= 1 + 1e-6
        assert axis.place(value_of(label) + axis.origin) == pytest.approx(position, abs=1e-3)


def test_a_large_offset_moves_from_the_labels_to_the_title():
    axis = axis_for([1e9 + 1e-3 * NORMAL], "time")
    assert axis.title(400) == "time − 1000000000"
    assert max(abs(value_of(tick.label)) for tick in axis.ticks(400)) < 0.01


def test_heavy_tails_are_cut_but_a_small_far_mode_is_not():
    assert 12 < axis_for([stats.cauchy.ppf(LEVELS)]).span < 50
    assert axis_for([np.r_[NORMAL, 100 + NORMAL[::50]]]).high > 100


def test_only_positive_and_very_skewed_columns_get_a_log_scale():
    assert spans_decades(np.exp(3 * NORMAL))
    assert not spans_decades(stats.expon.ppf(LEVELS))
    assert not spans_decades(np.exp(3 * NORMAL) - 1e-3)
    axis = axis_for([np.exp(3 * NORMAL)], logarithmic=True)
    assert all(axis.place(value_of(label)) == pytest.approx(position) for position, label in axis.ticks(232))


def test_axes_of_like_units_are_drawn_to_scale():
    x, y = to_scale(axis_between(0, 1), axis_between(0, 3), aspect=2)
    assert x.span == pytest.approx(2 * y.span)
    assert to_scale(axis_between(0, 1), axis_between(0, 1e6), aspect=1)[0] == axis_between(0, 1)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e16])
@pytest.mark.parametrize(
    "law", [stats.norm(), stats.uniform(), stats.expon(), stats.t(2)], ids=lambda law: law.dist.name
)
def test_density_follows_the_true_one(law, scale):
    values = scale * law.ppf(LEVELS)
    axis = axis_for([values])
    grid = np.linspace(0, 1, 2001)
    truth = law.pdf((axis.low + grid * axis.span) / scale) * axis.span / scale
    drawn = np.interp(grid, *density(values, axis), left=0, right=0)
    assert np.abs(drawn - truth).mean() / 2 < 0.04
    assert not drawn[truth == 0].any()


def test_two_narrow_modes_stay_apart():
    values = np.r_[NORMAL, 30 + NORMAL]
    positions, heights = density(values, axis_for([values]))
    assert heights[np.abs(positions - 0.5) < 0.25].max() < 0.001 * heights.max()


def test_integers_get_a_bar_each():
    values = np.repeat([0.0, 1, 3], [50, 30, 20])
    axis = axis_for([values])
    bars = density(values, axis).heights[1::4]
    assert bars / bars.sum() == pytest.approx([0.5, 0.3, 0, 0.2])
    assert [tick.label for tick in axis.ticks(232)] == ["0", "1", "2", "3"]


@pytest.mark.parametrize("constant", [0.0, 0.1, 7.0, -1e-12, 1e9, 1e16])
def test_a_constant_is_drawn_in_the_middle(constant):
    values = np.full(10, constant)
    axis = axis_for([values])
    positions, heights = density(values, axis)
    assert np.average(positions, weights=heights) == pytest.approx(0.5, abs=0.01)
    assert axis.ticks(232)


@pytest.mark.parametrize(
    ("value", "resolution", "text"),
    [
        (1.23456, 0.002, "1.235"),
        (-1e-5, 0.01, "0.00"),
        (-2.5e-12, 1e-14, "−2.50e−12"),
        (5.021e16, 1e14, "5.02e16"),
        (1e9 + 0.25, 0.01, "1000000000.25"),
        (1 / 3, 0, "0.333333"),
        (np.nan, 1, "–"),
    ],
)
def test_numbers(value, resolution, text):
    assert number(value, resolution) == text


def test_a_shortened_name_keeps_its_index():
    assert shortened("coefficient" * 9 + "[12,3]", 14) == "coeffi…t[12,3]"
