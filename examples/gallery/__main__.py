"""Remake every picture in docs/pictures: python -m examples.gallery. For one, say python -m examples.gallery.lines."""

import runpy

for script in ("squares", "cubes", "lines", "ellipses", "mixture", "blue_noise", "combine", "report"):
    print(script, flush=True)
    runpy.run_module(f"examples.gallery.{script}")
