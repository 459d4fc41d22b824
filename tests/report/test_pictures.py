import io
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from PIL import Image

from raybary.errors import InputError
from raybary.interface.report import picture

pytestmark = pytest.mark.filterwarnings("error")
SVG = "{http://www.w3.org/2000/svg}"


def texts(svg):
    return [element.text for element in ElementTree.fromstring(svg).iter(f"{SVG}text")]


def lattice(left, spacing):
    x, y = np.meshgrid(np.arange(spacing / 2, 100, spacing), np.arange(spacing / 2, 100, spacing))
    return np.column_stack([left + x.ravel(), y.ravel()])


def ink(points, canvas):
    return 1 - np.asarray(Image.open(io.BytesIO(picture(points, "xy", ".png", canvas=canvas))).convert("L")) / 255


def test_a_stipples_ink_follows_the_density_of_its_points():
    tones = ink(np.vstack([lattice(0, 1), lattice(100, 2), lattice(200, 4)]), (400, 100))
    assert tones.shape[1] / tones.shape[0] == pytest.approx(4, rel=0.01)
    dark, middle, light, blank = (part.mean() for part in np.array_split(tones, 4, axis=1))
    assert dark > 0.7
    assert [middle / dark, light / dark, blank] == pytest.approx([1 / 4, 1 / 16, 0], rel=0.15)


def test_a_stipples_origin_is_at_the_top_left():
    tones = ink(np.array([[30.0, 10.0]]), (300, 100))
    rows, columns = np.nonzero(tones)
    assert [columns.mean() / tones.shape[1], rows.mean() / tones.shape[0]] == pytest.approx([0.1, 0.1], abs=0.005)


def test_a_stipples_svg_has_a_circle_at_each_point():
    points = np.random.default_rng(0).random((10_000, 2)) * [300, 200]
    root = ElementTree.fromstring(picture(points, "xy", ".svg", canvas=(300, 200)))
    circles = [[float(circle.get("cx")), float(circle.get("cy"))] for circle in root.iter(f"{SVG}circle")]
    assert root.get("viewBox") == "0 0 300 200"
    np.testing.assert_allclose(circles, points, atol=0.05)


@pytest.mark.parametrize("canvas", [(1, 1), (5000, 1)])
def test_coincident_points_on_any_canvas_leave_a_mark(canvas):
    assert ink(np.full((50, 2), 0.5), canvas).any()


def test_names_stay_text(awkward_names, caplog):
    points = np.random.default_rng(0).normal(size=(20, 2))
    labels = []
    for names in zip(awkward_names[::2], awkward_names[1::2], strict=True):
        labels += texts(picture(points, names, ".svg", canvas=None))
        assert picture(points, names, ".png", canvas=None).startswith(b"\x89PNG")
    assert {*awkward_names[:4], r"nul\x00bell\x07\u202e\udc80", "均值", awkward_names[-1]} <= set(labels)
    assert any(label.endswith("long[7]") and len(label) < 80 for label in labels)
    assert not caplog.records


def test_a_picture_says_what_it_leaves_out():
    points = np.random.default_rng(0).random((2500, 8))
    points[0, 0] = 1e6
    notes = texts(picture(points, "abcdefgh", ".svg", canvas=None))
    assert "6 of 8 columns; 2,000 of 2,500 points; 1 point beyond the axes" in notes


@pytest.mark.parametrize("extension", [".svg", ".png"])
@pytest.mark.parametrize("shape", [(1, 1), (30, 2), (1, 3), (30, 3)])
def test_the_users_style_neither_matters_nor_changes(extension, shape):
    points = np.random.default_rng(0).normal(size=shape)
    plain = picture(points, "xyz"[: shape[1]], extension, canvas=None)
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30, "savefig.facecolor": "black"}):
        before = matplotlib.rcParams.copy()
        assert picture(points, "xyz"[: shape[1]], extension, canvas=None) == plain
        assert matplotlib.rcParams.copy() == before


def test_another_format_is_refused():
    with pytest.raises(InputError, match=r"'\.gif'.*'\.svg' or '\.png'"):
        picture(np.zeros((1, 2)), "xy", ".gif", canvas=None)
