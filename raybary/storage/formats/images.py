"""Pictures as masses."""

import io
import os
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from raybary.common import limits
from raybary.common.arrays import Floats
from raybary.common.options import Dense
from raybary.errors import InputError
from raybary.measures import Image, as_array, as_floats
from raybary.storage.filesystem import Location
from raybary.storage.formats.content import reading
from raybary.storage.formats.files import read_bytes

if TYPE_CHECKING:
    import PIL.Image

_FORMATS = ("PNG", "JPEG", "GIF", "BMP", "TIFF", "WEBP", "PPM")  # some of Pillow's others run outside programs
_LUMA = np.array([299, 587, 114]) / 1000  # ITU-R BT.601, as Pillow uses
_BYTES_PER_PIXEL = 48
_BLACK, _MOST_OF_BORDER = 0.9, 0.9


def is_pillow_image(source: Any) -> bool:
    return any(kind.__module__ == "PIL.Image" for kind in type(source).__mro__)


def read_picture(
    source: Any, label: str, dense: Dense | None, options: dict[str, Any] | None, files: dict[str, bytes] | None = None
) -> Image:
    """`dense` is None if the user did not choose."""
    if not (pixels := read_image(source, options, files, dense or "dark")).any():
        colour, other = ("black", "dark") if dense == "light" else ("white", "light")
        raise InputError(
            f"{label}: the image is all {colour} or transparent, so no point belongs in it. To have {colour} count, "
            f"set dense={other!r} (--dense)."
        )
    border = np.concatenate((pixels[0], pixels[-1], pixels[:, 0], pixels[:, -1]))
    if dense or np.mean(border > _BLACK) < _MOST_OF_BORDER or np.median(pixels) < _BLACK or pixels.min() > 0.5:
        return Image(pixels)
    note = (
        f"{label} is light on a black background. Dark is dense, so nearly all its mass is the background's. For the "
        "light shapes, set dense='light' (--dense light). If you do mean the background, set dense='dark'."
    )
    return Image(pixels, (note,))


def read_image(
    source: Any,
    storage_options: dict[str, Any] | None = None,
    files: dict[str, bytes] | None = None,
    dense: Dense = "dark",
) -> Floats:
    """(height, width), from 0 for white to 1 for black, or the other way round if light is `dense`. Transparent is 0.

    The source is a path or URI, a PIL image, or an array of brightness: (height, width), or with 1 to 4 channels last.
    `files` holds the contents of files that have been read already, by path.
    """
    location = Location.of(source, storage_options) if isinstance(source, str | os.PathLike) else None
    label = location.label if location else "The image"
    with limits.within_memory(label, "Scale it down."):
        if location:
            return _from_file((files or {}).get(location.path) or read_bytes(location, label), label, dense)
        if is_pillow_image(source):
            with reading(label, "a picture"):
                return _masses(_pixels(source, label), label, dense)
        return _masses(as_array(source, label), label, dense)


def _from_file(content: bytes, label: str, dense: Dense) -> Floats:
    import PIL.Image

    with reading(label, "a picture"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"PIL\.")  # about damaged metadata, or a size that is checked here
        try:
            image = PIL.Image.open(io.BytesIO(content), formats=_FORMATS)
        except PIL.Image.UnidentifiedImageError:
            raise InputError(f"{label} is not a picture that raybary reads. Use {', '.join(_FORMATS)}.") from None
        except PIL.Image.DecompressionBombError:
            raise InputError(
                f"{label} has more than the limit of {limits.MAX_PIXELS:,} pixels. Scale it down."
            ) from None
        return _masses(_pixels(image, label), label, dense)


def _pixels(image: "PIL.Image.Image", label: str) -> np.ndarray:
    from PIL import ImageOps

    _check_size(image.height, image.width, label)
    upright = ImageOps.exif_transpose(image)
    if not upright.mode.startswith(("I", "F")):
        return np.asarray(upright.convert("RGBA" if upright.has_transparency_data else "RGB"))
    deep = np.asarray(upright)  # Pillow's conversions would clip these at 255
    if isinstance(clear := upright.info.get("transparency"), int):
        return np.where(deep == clear, 65535, deep).astype(np.uint16)
    return deep


def _check_size(height: int, width: int, label: str) -> None:
    if height * width == 0:
        raise InputError(f"{label} has no pixels. Give a picture with some.")
    if height * width > limits.MAX_PIXELS:
        raise InputError(
            f"{label} has {width:,} × {height:,} pixels. The limit is {limits.MAX_PIXELS:,}: scale it down."
        )
    limits.check_memory(label, _BYTES_PER_PIXEL * height * width, "Scale it down.")


def _masses(pixels: np.ndarray, label: str, dense: Dense) -> Floats:
    if pixels.ndim != 2 and not (pixels.ndim == 3 and 1 <= pixels.shape[2] <= 4):
        raise InputError(f"{label} has shape {pixels.shape}. Give (height, width), or that with 1 to 4 channels last.")
    _check_size(pixels.shape[0], pixels.shape[1], label)
    compact = pixels.dtype.kind == "u" and not np.ma.isMaskedArray(pixels)  # float64 would take 8 times the memory
    channels = np.atleast_3d(pixels if compact else as_floats(pixels, label))
    white = _white(channels, pixels.dtype, label)
    # Channel by channel, so that the background gives exactly 0.
    weights: Any = _LUMA if channels.shape[2] > 2 else [1]
    shades = (channels[:, :, index] if dense == "light" else white - channels[:, :, index] for index in range(3))
    masses = sum((weight * shade for weight, shade in zip(weights, shades, strict=False)), np.zeros(pixels.shape[:2]))
    masses /= white
    if channels.shape[2] in (2, 4):
        masses *= channels[:, :, -1] / white
    return np.clip(masses, 0, 1)


def _white(channels: np.ndarray, dtype: np.dtype, label: str) -> float:
    """The value of white: the type's maximum for 8 and 16 bits, and otherwise inferred from the brightest pixel."""
    low, high = channels.min(), channels.max()
    if not np.isfinite(low) or not np.isfinite(high):
        row, column, _ = np.argwhere(~np.isfinite(channels))[0]
        raise InputError(f"{label}, row {row}, column {column}: the pixel is NaN or infinite. Give it a brightness.")
    if dtype.kind == "u" and dtype.itemsize <= 2:
        return float(np.iinfo(dtype).max)
    slack = 1e-3  # resampling overshoots a little
    if low >= -slack:
        if high <= 1 + slack:
            return 1.0
        if 2 <= high <= 255 + slack:
            return 255.0
        if dtype.kind in "iu" and high <= 65535:
            return 65535.0
    raise InputError(f"{label} has values from {low:g} to {high:g}. Scale them from 0 for black to 1 for white.")
