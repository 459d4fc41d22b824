"""10,000 dots for an image of 300 × 300 pixels.

The image is Lav Varshney's photograph of a cameraman, which he released under CC0 and which scikit-image ships.
"""

from PIL import Image
from skimage import data

import raybary
from examples.gallery.drawing import PICTURES

image = Image.fromarray(data.camera()).resize((300, 300), Image.Resampling.LANCZOS)
result = raybary.stipple(image, 10_000)

result.export(PICTURES / "stipple.png")
image.save(PICTURES / "stipple_source.png", optimize=True)
