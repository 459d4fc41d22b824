"""A screenshot of the report of a combined posterior. It needs Chromium."""

import contextlib
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from PIL import Image

import raybary
from examples.gallery.drawing import save_image

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--hide-scrollbars",
    "--window-size=1160,1170",
    *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
]

browser = shutil.which("chromium") or shutil.which("google-chrome")
if browser is None:
    raise SystemExit("The screenshot of the report needs chromium or google-chrome on PATH.")

with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(Path(__file__).parents[1] / "randhie"):
    raybary.combine("subsets/*.csv", likelihood="powered", reference="full.parquet", out=f"{scratch}/result")
    page = Path(scratch, "result", "report.html").as_uri()
    outputs = [f"--user-data-dir={scratch}/profile", f"--screenshot={scratch}/report.png"]
    subprocess.run([browser, *FLAGS, *outputs, page], check=True, capture_output=True)
    with Image.open(f"{scratch}/report.png") as screenshot:
        save_image(screenshot, "report")
