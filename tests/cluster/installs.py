"""Fresh Python environments with no network: they borrow this one's packages, and have no raybary."""

import importlib.metadata
import sysconfig
import venv
import zipfile
from pathlib import Path

OFFLINE_PIP = {"PIP_NO_INDEX": "1", "PIP_NO_BUILD_ISOLATION": "0", "PIP_CONFIG_FILE": "/dev/null"}  # 0 means none


def borrowed_environment(folder, *, without=()):
    """The `python` of a new virtual environment."""
    venv.create(folder, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": folder}))
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if not any(name in entry.name for name in ("raybary", "__pycache__", *without)):
            (packages / entry.name).symlink_to(entry)
    return folder / "bin/python"


def wheel_of(name, folder):
    """An installed pure-Python package, packed up again."""
    package = importlib.metadata.distribution(name)
    with zipfile.ZipFile(folder / f"{name}-{package.version}-py3-none-any.whl", "w") as wheel:
        for file in package.files:
            if file.suffix != ".pyc":
                wheel.write(file.locate(), file)
