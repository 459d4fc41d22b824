"""Which of raybary's dependencies a cluster lacks."""

from collections.abc import Sequence
from importlib import metadata

from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name

from raybary.errors import InputError

_SIGNS_OF_EXTRAS = {"s3": ("s3://", "s3a://"), "gcs": ("gs://", "gcs://"), "netcdf": (".nc", ".h5"), "zarr": (".zarr",)}


def missing_requirements(python: str, packages: dict[str, str], names: Sequence[str]) -> list[str]:
    """What pip must add to these packages for a run whose arguments and files have these names."""
    needed_python = SpecifierSet(metadata.metadata("raybary")["Requires-Python"])
    if not needed_python.contains(python.rstrip("+"), prereleases=True):
        raise InputError(f"The cluster runs Python {python}, and raybary needs {needed_python}. Upgrade the cluster.")
    installed = {canonicalize_name(name): version for name, version in packages.items()}
    missing = []
    for requirement in _requirements(names):
        version = installed.get(canonicalize_name(requirement.name))
        if version is not None and requirement.specifier.contains(version, prereleases=True):
            continue
        if requirement.name == "ray":  # a job cannot bring its own
            raise InputError(
                f"The cluster runs Ray {version}, and raybary needs {requirement.specifier}. Upgrade the cluster."
            )
        missing.append(f"{requirement.name}{requirement.specifier}")
    return missing


def _requirements(names: Sequence[str]) -> list[Requirement]:
    text = "\n".join(names)
    extras = ["", *(extra for extra, signs in _SIGNS_OF_EXTRAS.items() if any(sign in text for sign in signs))]
    return [
        requirement
        for requirement in map(Requirement, metadata.requires("raybary") or [])
        if not requirement.marker or any(requirement.marker.evaluate({"extra": extra}) for extra in extras)
    ]
