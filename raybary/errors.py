"""What raybary raises and warns."""

import importlib
import os
import sys
import warnings
from types import ModuleType

# Each extra's packages. They are named outright, since `raybary[extra]` would send pip to look for raybary too.
_NETCDF = "h5netcdf h5py xarray"
_EXTRAS = {"s3": "s3fs", "gcs": "gcsfs", "netcdf": _NETCDF, "zarr": "xarray zarr", "arviz": f"arviz {_NETCDF}"}
_EXTRAS |= {"numpyro": "numpyro", "pymc": "pymc numpyro", "stan": "bridgestan stanli", "r": "rdata", "mesh": "trimesh"}
_EXTRAS |= {"excel": "python-calamine"}


class InputError(ValueError):
    """Bad input or usage. The message names the cause and the remedy.

    Example:
        >>> raybary.barycenter([], size=10)
        Traceback (most recent call last):
        raybary.errors.InputError: measures is empty. Give at least one.
    """


class RunError(RuntimeError):
    """The input was good but the run failed, for example because storage was lost. The same call resumes it.

    Example:
        >>> raybary.supersample(raybary.Deferred(lambda: 1 / 0), size=1)
        Traceback (most recent call last):
        raybary.errors.RunError: measure failed with ZeroDivisionError: division by zero
    """


class RaybaryWarning(UserWarning):
    """A warning about a result. The result also keeps it in `warnings`.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=raybary.RaybaryWarning):
        ...     raybary.read_draws({"mu": [0.4, 0.6], "seed": 7})
        Traceback (most recent call last):
        raybary.errors.RaybaryWarning: source: left out 'seed', for having one value and no draws.
    """


def warn(*sentences: str) -> None:
    """Issue each sentence as a warning, attributed to the line that called into the package."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("raybary."):
        level, frame = level + 1, frame.f_back
    for sentence in sentences:
        warnings.warn(sentence, RaybaryWarning, stacklevel=level)


def require(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise missing_extra(module, extra=extra, purpose=purpose) from error


def missing_extra(module: str, *, extra: str, purpose: str) -> InputError:
    return InputError(f"{purpose} needs {module}, which is not installed. Run: pip install {_EXTRAS[extra]}")


def advice_on_rights() -> str:
    """Advice for a permission error in a container, whose user seldom owns the mounted folder."""
    markers = ("/.dockerenv", "/run/.containerenv")
    in_container = os.environ.get("RAYBARY_CONTAINER") or any(map(os.path.exists, markers))
    advice = ' In a container, run as the mounted folder\'s owner: docker run --user "$(id -u):$(id -g)" ...'
    return advice if in_container else ""
