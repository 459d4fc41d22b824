"""Remake every picture in docs/pictures: python -m examples.gallery. For one, say python -m examples.gallery.lines."""

import runpy

PAPER = ("squares", "cubes", "lines", "ellipses", "mixture", "blue_noise")
for script in (*PAPER, "morphing", "palette", "repair", "combine", "pooling", "report"):
    print(script, flush=True)
    runpy.run_module(f"examples.gallery.{script}")
