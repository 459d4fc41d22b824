"""The pages as Chromium lays them out and paints them."""

import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from PIL import Image

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--allow-file-access-from-files",
    "--enable-logging=stderr",
    *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
]

# A report allows no script, so this page frames it and looks inside.
INSPECTOR = """<!DOCTYPE html><meta charset="utf-8"><body style="margin:0">
<script>
function inspect(frame) {
  const page = frame.contentDocument, all = selector => [...page.querySelectorAll(selector)];
  const overflows = width => { frame.width = width; return page.documentElement.scrollWidth > width; };
  const collides = axis => [...axis.querySelectorAll("text:not(.title)")].map(text => text.getBoundingClientRect())
    .some((box, index, boxes) => index > 0 && box.left < boxes[index - 1].right);
  document.querySelector("output").textContent = JSON.stringify({
    overflows: [390, 1200].filter(overflows),
    collisions: all("g.x").filter(collides).length,
    active: all("script, [onload], [onerror]").length,
    outside: all("[src]:not([src^='data:']), [href]:not([href^='#'], [href^='data:'])").length,
    rows: all("tbody th").map(cell => cell.textContent),
    warnings: all("#warnings li").map(item => item.textContent),
    densities: all(".cards path.result").filter(path => path.getBoundingClientRect().height > 50).length,
    images: all("img").map(image => image.naturalWidth / image.naturalHeight),
  });
}
</script>
<iframe src="report.html" height="1500" style="border:0" onload="inspect(this)"></iframe><output></output>
"""

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH")


def opened(page, folder):
    """What the inspector finds, once the checks that hold for every page have passed."""
    (folder / "report.html").write_text(page, encoding="utf-8")
    (folder / "inspector.html").write_text(INSPECTOR, encoding="utf-8")
    outputs = ["--dump-dom", f"--screenshot={folder / 'screen.png'}", "--window-size=1200,1500"]
    command = [
        CHROMIUM,
        *FLAGS,
        *outputs,
        f"--user-data-dir={folder / 'profile'}",
        (folder / "inspector.html").as_uri(),
    ]
    run = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=200)
    shown = json.loads(html.unescape(re.search(r"<output>(.*)</output>", run.stdout)[1]))
    assert not re.findall(r"CONSOLE.*report\.html", run.stderr)  # such as a malformed path or a blocked request
    assert (shown["overflows"], shown["collisions"], shown["active"], shown["outside"]) == ([], 0, 0, 0)
    return shown


def painted(folder, colour):
    return np.all(np.asarray(Image.open(folder / "screen.png").convert("RGB")) == colour, axis=-1).sum()


def test_awkward_names_stay_text(make_posterior_page, awkward_names, tmp_path):
    draws = np.random.default_rng(0).normal(size=(500, 8)) * np.logspace(-12, 16, 8)
    page = make_posterior_page(
        draws,
        subsets=8,
        names=awkward_names,
        labels=awkward_names,
        warnings=awkward_names,
        settings={name: name for name in awkward_names},
        accuracy=dict.fromkeys(awkward_names, 0.9),
    )
    shown = opened(page, tmp_path)
    awkward_names[4] = r"nul\x00bell\x07\u202e\udc80"
    assert shown["rows"] == shown["warnings"] == awkward_names


@pytest.mark.slow
def test_two_hundred_parameters_are_all_drawn(make_posterior_page, tmp_path):
    shown = opened(make_posterior_page(np.random.default_rng(0).normal(size=(500, 200))), tmp_path)
    assert (len(shown["rows"]), shown["densities"]) == (200, 400)


def test_a_barycenters_points_are_painted(make_barycenter_page, awkward_names, tmp_path):
    points = np.random.default_rng(0).normal(size=(200, 2))
    page = make_barycenter_page(points, names=awkward_names[:2], labels=awkward_names[:2])
    assert opened(page, tmp_path)["rows"] == awkward_names[:2]
    assert painted(tmp_path, (0x14, 0x50, 0x8C)) > 10 * len(points)


def test_a_stipple_is_painted(make_barycenter_page, tmp_path):
    points = np.random.default_rng(0).random((2000, 2)) * [200, 100]
    assert opened(make_barycenter_page(points, inputs=1, canvas=(200, 100)), tmp_path)["images"] == [2]
    assert painted(tmp_path, (0, 0, 0)) > 5 * len(points)
