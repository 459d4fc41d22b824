"""Three photographs, brought to the barycenter of their colours.

All come with scikit-image. The cat is by Stefan van der Walt and the coffee by Rachel Michetti, both under CC0, and the
rocket is SpaceX's, in the public domain.
"""

import numpy as np
from PIL import Image
from skimage import data

import raybary
from examples.gallery.drawing import PICTURES

photographs = [
    np.asarray(Image.fromarray(one).resize((360, 240))) for one in (data.chelsea(), data.coffee(), data.rocket())
]
colours = [photograph.reshape(-1, 3) for photograph in photographs]
palette = raybary.barycenter([own[::5] for own in colours], size=500)
mapped = [palette.map(own, index).reshape(240, 360, 3) for index, own in enumerate(colours)]

both = np.vstack([np.hstack(photographs), np.hstack(mapped)])
Image.fromarray(np.rint(both).clip(0, 255).astype(np.uint8)).save(PICTURES / "palette.jpg", quality=88)
