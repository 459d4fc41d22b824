import re
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from raybary.common.options import Round

pytestmark = pytest.mark.filterwarnings("error")


def normal(rows, columns):
    return np.random.default_rng(0).normal(size=(rows, columns))


def cells(page):
    return re.findall(r"<td>(.*?)</td>", page)


def dots(page, style):
    """The corners of each path of dots in that style, in the path's own units."""
    paths = re.findall(rf'class="dots {style}"[^>]* d="([^"]*)"', page)
    return [np.array(re.findall(r"m(-?\d+) ?(-?\d+)h0", path), dtype=int).cumsum(axis=0) for path in paths]


def test_the_table_has_the_summary_and_the_accuracy(make_posterior_page):
    draws = np.column_stack([stats.norm(10, 2).ppf(np.linspace(0, 1, 20001)[1:-1]), np.full(19999, 0.1)])
    page = make_posterior_page(draws, accuracy={"beta[0]": 0.9614})
    assert cells(page) == ["10.00", "2.00", "6.08", "10.00", "13.92", "0.961", "0.1", "0", "0.1", "0.1", "0.1", "–"]


def test_no_quantile_of_a_positive_parameter_reads_as_zero(make_posterior_page):
    page = make_posterior_page(np.exp(4 * normal(1000, 1)), subsets=1)
    assert all(float(cell.replace("−", "-")) > 0 for cell in cells(page))


def test_the_reference_is_drawn_only_where_it_has_the_parameter(make_posterior_page):
    reference = np.sort(normal(200, 3), axis=0)
    reference[:, 1] = np.nan
    cards = make_posterior_page(normal(100, 3), reference_quantiles=reference).split('<figure id="parameter-')[1:]
    assert ['<path class="reference"' in card for card in cards] == [True, False, True]
    assert 'class="reference"' not in make_posterior_page(normal(100, 3), reference_quantiles=None)


def test_a_page_of_many_subsets_and_parameters_stays_small_and_shows_the_extremes(make_posterior_page):
    page = make_posterior_page(normal(1000, 200), subsets=1000)
    assert len(page.encode()) < 1_500_000
    assert page.count("<title>subset_0.csv</title>") == page.count("<title>subset_999.csv</title>") == 200
    assert "8 of the 1,000 subsets" in page


def test_parameters_that_are_not_drawn_are_still_in_the_table(make_posterior_page):
    page = make_posterior_page(normal(20, 310), subsets=1)
    assert len(cells(page)) == 5 * 310
    assert "Only the first 300 parameters are drawn" in page


@pytest.mark.parametrize("rows", [1, 2, 500])
def test_odd_columns_draw_with_finite_numbers(make_posterior_page, make_barycenter_page, rows):
    z = normal(rows, 1)[:, 0]
    columns = [0 * z, 1e-12 * z, 1e16 * z, 1e16 + 4 * z, z.round(), 1 / z, np.exp(9 * z), 1 + 1e-16 * z, z * (z > 1)]
    draws = np.column_stack(columns)
    pages = [make_posterior_page(draws), make_barycenter_page(draws)]
    pages += [make_barycenter_page(draws[:, start : start + width]) for start in range(8) for width in (1, 2)]
    for page in pages:
        assert not re.search(r"\b(nan|inf)\b", page)
        assert not any(re.search(r"\d{5}", path) for path in re.findall(r' d="([^"]*)"', page))


def test_convergence_is_drawn_if_there_were_rounds(make_posterior_page):
    growth, final = dots(make_posterior_page(normal(10, 1)), "result")
    assert (len(growth), len(final)) == (5, 3)
    assert np.all(np.diff(final, axis=0) > 0)  # rightward and, as y points down, falling
    assert "Convergence" not in make_posterior_page(normal(10, 1), history=[])
    assert "At full size" in make_posterior_page(normal(10, 1), history=[Round(10, 0.0, 0.1)])


def test_points_in_the_plane_keep_their_shape(make_barycenter_page):
    triangle = np.array([[0.0, 0], [4, 0], [0, 3]]) + 0.5
    for origin, right, up in dots(make_barycenter_page(triangle, history=[]), "result"):
        unit = (right - origin)[0] / 4
        assert (right - origin) / unit == pytest.approx([4, 0], abs=0.01)
        assert (up - origin) / unit == pytest.approx([0, -3], abs=0.01)


@pytest.mark.parametrize(("dimension", "plots"), [(1, 1), (2, 1), (3, 6), (40, 21)])
def test_each_plot_has_the_previewed_inputs(make_barycenter_page, dimension, plots):
    page = make_barycenter_page(normal(50, dimension), inputs=14)
    assert page.count("<title>input_11</title>") == plots
    assert "the first 12 inputs" in page
    assert cells(page)[-2:] == ["0.0714286", "13.75"]


def test_the_objective_has_its_error_only_if_it_is_an_estimate(make_barycenter_page):
    assert "<dd>1.25</dd>" in make_barycenter_page(normal(5, 2))
    assert "<dd>1.250 ± 0.021</dd>" in make_barycenter_page(normal(5, 2), objective_error=0.0213)


def test_long_settings_are_cut_and_empty_ones_left_out(make_barycenter_page):
    settings = {"weights": [1 / 3] * 1000, "bounds": {"sigma": (0.0, np.inf)}, "batch": None, "parameters": []}
    page = make_barycenter_page(normal(5, 2), inputs=1000, settings=settings)
    listed = dict(re.findall(r"<dt>(\w+)</dt><dd>(.*?)</dd>\n", page))
    assert listed == {"weights": "0.333333, " * 20 + "and 980 more", "bounds": "sigma: (0, ∞)"}


def test_the_same_input_gives_the_same_page_and_is_not_changed(make_posterior_page):
    draws = normal(3000, 3).round()
    draws.flags.writeable = False
    assert make_posterior_page(draws) == make_posterior_page(draws)


def test_importing_loads_no_drawing_library():
    code = "import sys, raybary.interface.report; sys.exit('matplotlib' in sys.modules or 'jinja2' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
