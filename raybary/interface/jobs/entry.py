"""The cluster's side of a job. It is shipped as a module of its own, and starts with the standard library alone.

The command and its secrets come in a file. Ray would log a command line, hand it to a shell, and put environment
variables on its workers' command lines.
"""

import json
import os
import platform
import runpy
import sys
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

INPUTS = "inputs"
ORDER = "order.json"
PYTHON = "RAYBARY_PYTHON"


def set_up() -> None:
    """Ray calls this in each of the job's workers, and in the supervisor, whose environment the driver inherits."""
    os.environ.update(_order()["environment"])
    os.environ["RAYBARY_JOB"] = "1"
    os.environ[PYTHON] = sys.executable  # the `python` on the PATH need not be the one that Ray runs on
    with suppress(OSError):
        _enter_lasting_folder()


def inventory() -> None:
    """Print what is installed here."""
    # Of two copies of a package, the first on the path counts.
    installed = {package.name: package for package in reversed(list(metadata.distributions())) if package.name}
    packages = {name: package.version for name, package in installed.items()}
    requires = {
        name: [line for line in package.requires or () if "extra" not in line.partition(";")[2]]
        for name, package in installed.items()
    }
    print(json.dumps({"python": platform.python_version(), "packages": packages, "requires": requires}))


def run() -> None:
    """Do as `python -m raybary` does with the submitted arguments."""
    sys.argv[1:] = _order()["arguments"]
    runpy.run_module("raybary", run_name="__main__")


def _enter_lasting_folder() -> None:
    """Each node deletes and unpacks the job's folder, even if it shares it with a node whose processes work in it."""
    unpacked = Path(__file__).parent
    (lasting := unpacked.with_name(f"{unpacked.name}_work")).mkdir(exist_ok=True)
    with suppress(FileExistsError):
        (lasting / INPUTS).symlink_to(unpacked / INPUTS)
    os.chdir(lasting)


def _order() -> dict[str, Any]:
    return json.loads(Path(__file__).with_name(ORDER).read_text(encoding="utf-8"))


if __name__ == "__main__":
    {"inventory": inventory, "run": run}[sys.argv[1]]()
