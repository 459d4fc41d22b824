import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

from raybary.common import limits
from raybary.errors import InputError
from raybary.storage.formats import read_image

GREY = np.array([[0, 51, 255], [255, 204, 102]], np.uint8)
DARKNESS = np.array([[1, 0.8, 0], [0, 0.2, 0.6]])
INK = np.dstack([np.zeros((2, 3, 3), np.uint8), 255 - GREY])  # black, shaded by its opacity alone
PICTURES = {
    "grey": Image.fromarray(GREY),
    "colour": Image.fromarray(GREY).convert("RGB"),
    "palette": Image.fromarray(GREY).convert("RGB").quantize(),
    "16-bit": Image.fromarray(GREY.astype(np.uint16) * 257),
    "transparent": Image.fromarray(INK),
    "grey and transparent": Image.fromarray(INK[..., 2:]),
}


@pytest.mark.parametrize("kind", PICTURES)
@pytest.mark.parametrize("extension", ["png", "tiff"])
def test_pictures_in_memory_and_in_files(tmp_path, kind, extension):
    PICTURES[kind].save(path := tmp_path / f"picture.{extension}")
    for source in (PICTURES[kind], path):
        assert_allclose(read_image(source), DARKNESS)  # with no absolute tolerance: white is exactly 0


@pytest.mark.parametrize(
    "array", [GREY, GREY / 255, GREY.astype(float), GREY.tolist(), INK, INK / 255, GREY[..., None]]
)
def test_arrays(array):
    assert_allclose(read_image(array), DARKNESS)


def test_colours_are_as_dark_as_they_look():
    assert_allclose(read_image(np.eye(3)[np.newaxis]), [[0.701, 0.413, 0.886]])


@pytest.mark.parametrize("kind", ["grey", "16-bit"])
def test_a_transparent_shade_is_white(tmp_path, kind):
    PICTURES[kind].save(tmp_path / "picture.png", transparency=0)
    assert_allclose(read_image(tmp_path / "picture.png"), np.where(GREY == 0, 0, DARKNESS))


def test_a_photograph_is_turned_upright(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6  # to be turned a quarter clockwise
    PICTURES["grey"].save(tmp_path / "picture.png", exif=exif)
    assert_allclose(read_image(tmp_path / "picture.png"), np.rot90(DARKNESS, -1))


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.zeros(5), "has shape"),
        (np.zeros((3, 8, 8)), "has shape"),
        (np.zeros((0, 4)), "no pixels"),
        ([[0, np.nan]], "row 0, column 1"),
        ([[-1.0, 1.0]], "from -1 to 1"),
    ],
)
def test_bad_arrays(array, message):
    with pytest.raises(InputError, match=message):
        read_image(array)


def test_running_out_of_memory_is_an_input_error(monkeypatch):
    def exhausted(*arguments):
        raise MemoryError

    monkeypatch.setattr(Image.Image, "convert", exhausted)
    with pytest.raises(InputError, match=r"does not fit .* Scale it down"):
        read_image(PICTURES["grey"])


def test_bad_files(tmp_path, monkeypatch):
    path = tmp_path / "picture.png"
    with pytest.raises(InputError, match="no such file"):
        read_image(path)
    with pytest.raises(InputError, match="is a folder"):
        read_image(tmp_path)
    path.write_text("x,y\n1,2\n")
    with pytest.raises(InputError, match="not a picture"):
        read_image(path)
    PICTURES["colour"].save(path)
    path.write_bytes(path.read_bytes()[:50])
    with pytest.raises(InputError, match="cut off"):
        read_image(path)
    path.write_bytes(b"P5 100000 100000 255 ")
    with pytest.raises(InputError, match="limit"):
        read_image(path)
    monkeypatch.setattr(limits, "MAX_PIXELS", 5)
    with pytest.raises(InputError, match="3 × 2 pixels"):
        read_image(PICTURES["grey"])
