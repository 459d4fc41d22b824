"""What a job takes to the cluster: this package, the command, and the local files that it reads."""

import ast
import json
import os
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path

from raybary.errors import InputError
from raybary.inference.models.model_files import files_beside, imports_of, syntax_of
from raybary.inference.models.stan.source import Source
from raybary.interface.jobs import entry
from raybary.storage.filesystem import Location, absolute, expanded, has_pattern
from raybary.storage.formats.readers import coda, dead_points, getdist, zarr_store

ENTRY_MODULE = "raybary_job"
MAX_UPLOAD_BYTES = 95 * 2**20  # Ray takes 100 MiB, and the package needs some
_TRANSLATORS = {"from_numpyro", "from_pymc", "from_stan"}
_PACKAGE = Path(__file__).parents[2]


class Uploads:
    """The local files among a command's sources, and what the job calls each source."""

    def __init__(self, sources: Sequence[str]) -> None:
        self._matches = {source: _find(source) for source in sources if "://" not in source}
        paths = [path for matches in self._matches.values() for path in matches]
        paths += [included for path in paths if path.suffix == ".stan" for included in Source.of(path).includes()]
        paths += [module for path in paths if path.suffix == ".py" for module in files_beside(path)]
        self._root = Path(os.path.commonpath([path.parent for path in paths])) if paths else Path()
        self.files = {self._name(file): file for path in paths for file in _files(path)}
        size = sum(file.stat().st_size for file in self.files.values())
        if size > MAX_UPLOAD_BYTES:
            raise InputError(
                f"The local inputs take {size / 2**20:,.0f} MiB, and a job can upload {MAX_UPLOAD_BYTES // 2**20}. "
                "Copy them to object storage, or, if every node has them on a shared disk, write them as file:///PATH."
            )

    def on_cluster(self, source: str) -> list[str]:
        """A URI stays as it is. A path or pattern becomes paths in the job's working folder."""
        return [self._name(path) for path in self._matches[source]] if source in self._matches else [source]

    def imports(self) -> list[str]:
        """The Python files' imports, each as "import numpyro", and calls such as "from_stan". Nothing is run."""
        files = [file for file in self.files.values() if file.suffix == ".py"]
        calls = [node.attr for file in files for node in syntax_of(file) if isinstance(node, ast.Attribute)]
        return [f"import {name}" for file in files for name in imports_of(file)] + sorted(_TRANSLATORS & {*calls})

    def _name(self, path: Path) -> str:
        return f"{entry.INPUTS}/{path.relative_to(self._root).as_posix()}"


def write_bundle(target: Path, arguments: Sequence[str], environment: dict[str, str], uploads: Uploads) -> None:
    """The zip that Ray unpacks on each node. There the package comes before any other copy on the path."""
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False) as bundle:
        for file in sorted(_PACKAGE.rglob("*")):
            name = file.relative_to(_PACKAGE.parent)
            if file.is_file() and "__pycache__" not in name.parts:
                bundle.write(file, name.as_posix())
        bundle.write(entry.__file__, f"{ENTRY_MODULE}.py")
        bundle.writestr(entry.ORDER, json.dumps({"arguments": list(arguments), "environment": environment}))
        for uploaded, file in uploads.files.items():
            try:
                bundle.write(file, uploaded)
            except OSError as error:
                raise InputError(f"{file} cannot be read: {error.strerror}. Check its permissions.") from None


def _find(source: str) -> list[Path]:
    location = Location.of(source)
    if os.path.exists(location.path):
        return [_plain(location.path)]
    if has_pattern(source) and (matches := expanded(source)):
        return [_plain(absolute(match)) for match in matches if not re.fullmatch(getdist.COMPANION, match)]
    raise InputError(
        f"{source} matches no file on this machine. Check the path, or, if it is on the cluster's own disks, "
        "write it as file:///PATH."
    )


def _plain(path: str) -> Path:
    """The path with `..` resolved. A file keeps its given name, even if it is a symbolic link."""
    return Path(path).resolve() if os.path.isdir(path) else Path(path).parent.resolve() / Path(path).name


def _files(path: Path) -> list[Path]:
    """All that an owner may open when it reads this path."""
    if not path.is_dir():
        names = [*getdist.names_files(path.name), *getdist.nested_files(path.name), *dead_points.live_files(path.name)]
        return [path, *_coda_companions(path), *filter(Path.is_file, map(path.with_name, names))]
    if zarr_store.is_zarr(os.listdir(path)):
        return sorted(filter(Path.is_file, path.rglob("*")))
    if not (files := [file for file in sorted(path.iterdir()) if file.is_file()]):
        raise InputError(f"The folder {path} holds no files. Give a file, or a folder of one measure's chains.")
    return files


def _coda_companions(path: Path) -> list[Path]:
    """A CODA chain is read with its index, which may be compressed or not, and an index with its chains."""
    if coda.may_be_index(path.name):
        return [file for file in path.parent.iterdir() if coda.index_name(file.name) == path.name]
    index = coda.index_name(path.name)
    return [file for file in path.parent.iterdir() if index.startswith(file.name) and file.is_file()] if index else []
