"""Which of raybary's dependencies a cluster lacks, and how pip can add them without breaking what it has."""

import re
from collections.abc import Callable, Sequence
from importlib import metadata

from packaging.requirements import InvalidRequirement, Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name

from raybary.errors import InputError

_SIGNS_OF_EXTRAS = {"s3": ("s3://", "s3a://"), "gcs": ("gs://", "gcs://"), "netcdf": (".nc", ".h5"), "zarr": (".zarr",)}
_SIGNS_OF_EXTRAS |= {"numpyro": ("import numpyro", "import jax", "from_numpyro"), "bambi": ("import bambi",)}
_SIGNS_OF_EXTRAS |= {"pymc": ("import pymc", "import pytensor", "from_pymc"), "excel": (".xls", ".XLS", ".ods")}
_SIGNS_OF_EXTRAS |= {"r": (".rds", ".RDS", ".Rds", ".rda", ".Rda", ".RData", ".Rdata"), "stan": (".stan", "from_stan")}
_SIGNS_OF_EXTRAS |= {"arviz": ("raybary loo", "import arviz"), "mesh": (".ply", ".PLY", ".obj", ".OBJ", ".off", ".OFF")}
_RELEASE = re.compile(r"[0-9]+(\.[0-9]+)*")


def missing_requirements(python: str, packages: dict[str, str], names: Sequence[str]) -> list[str]:
    """What pip must add to these packages for a run whose arguments and files have these names."""
    needed_python = SpecifierSet(metadata.metadata("raybary")["Requires-Python"])
    if not needed_python.contains(python.rstrip("+"), prereleases=True):
        raise InputError(f"The cluster runs Python {python}, and raybary needs {needed_python}. Upgrade the cluster.")
    installed = {canonicalize_name(name): version for name, version in packages.items()}
    missing = []
    for requirement in _requirements(names, python):
        version = installed.get(canonicalize_name(requirement.name))
        if version is not None and requirement.specifier.contains(version, prereleases=True):
            continue
        if requirement.name == "ray":  # a job cannot bring its own
            raise InputError(
                f"The cluster runs Ray {version}, and raybary needs {requirement.specifier}. Upgrade the cluster."
            )
        missing.append(f"{requirement.name}{requirement.specifier}")
    return missing


def sparing_the_rest(
    missing: Sequence[str],
    packages: dict[str, str],
    requires: dict[str, list[str]],
    names: Sequence[str],
    say: Callable[[str], object],
) -> list[str]:
    """The lines for pip. It ignores the bounds of packages that it is not asked about, so they are spelled out.

    raybary's other dependencies are held at their versions, and any package's upper bounds are kept where they can be.
    """
    if not missing:
        return []
    installed = {canonicalize_name(name): version for name, version in packages.items()}
    wanted = {canonicalize_name(requirement.name): requirement.specifier for requirement in map(Requirement, missing)}
    direct = {canonicalize_name(requirement.name) for requirement in _requirements(names)} & installed.keys()
    lines = {name: SpecifierSet(f"=={installed[name]}") for name in direct - {"ray"}} | wanted
    for package, needs in requires.items():
        if canonicalize_name(package) in (*wanted, "raybary"):
            continue
        for need in filter(None, map(_parsed, needs)):
            name = canonicalize_name(need.name)
            if name in wanted and not _can_be_met(lines[name] & need.specifier):
                say(f"Inside the job, {package} may not work: it needs {need}, and raybary needs {name}{wanted[name]}")
            elif name in wanted:
                lines[name] &= need.specifier
            elif (
                name in installed and name not in direct and need.specifier.contains(installed[name], prereleases=True)
            ):
                upper = [str(bound) for bound in need.specifier if bound.operator in ("<", "<=", "==", "~=")]
                caps = SpecifierSet(",".join(upper))
                lines |= {name: lines.get(name, SpecifierSet()) & caps} if caps and name != "ray" else {}
    return [f"{name}{specifier}" for name, specifier in sorted(lines.items())]


def _parsed(line: str) -> Requirement | None:
    """None for a line that is broken, or is for another system. This machine is taken to be like the cluster."""
    try:
        need = Requirement(line)
    except InvalidRequirement:
        return None
    return need if not need.marker or need.marker.evaluate({"extra": ""}) else None


def _can_be_met(specifiers: SpecifierSet) -> bool:
    """If any version will do, one at or just above a lower bound will."""
    bounds = [specifier.version.removesuffix(".*") for specifier in specifiers]
    candidates = [version for bound in bounds for version in (bound, f"{bound}.0.0.1")]
    return any(specifiers.contains(version, prereleases=True) for version in filter(_RELEASE.fullmatch, candidates))


def _requirements(names: Sequence[str], python: str | None = None) -> list[Requirement]:
    """One for each package, since an extra may narrow another's bounds."""
    text = "\n".join(names)
    extras = ["", *(extra for extra, signs in _SIGNS_OF_EXTRAS.items() if any(sign in text for sign in signs))]
    cluster = {"python_version": ".".join(python.split(".")[:2])} if python else {}
    merged: dict[str, Requirement] = {}
    for one in map(Requirement, metadata.requires("raybary") or []):
        if not one.marker or any(one.marker.evaluate(cluster | {"extra": extra}) for extra in extras):
            merged.setdefault(canonicalize_name(one.name), one).specifier &= one.specifier
    return list(merged.values())
