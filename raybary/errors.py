"""What raybary raises and warns."""

import importlib
from types import ModuleType

# Each extra's packages. They are named outright, since `raybary[extra]` would send pip to look for raybary too.
_NETCDF = "h5netcdf h5py xarray"
_EXTRAS = {"s3": "s3fs", "gcs": "gcsfs", "netcdf": _NETCDF, "arviz": f"arviz {_NETCDF}"}


class InputError(ValueError):
    """Bad input or usage. The message names the cause and the remedy."""


class RunError(RuntimeError):
    """The input was sound but the run failed, say on lost storage. Its checkpoint stays, so it can be run again."""


class RaybaryWarning(UserWarning):
    """A doubt about a result, which the result's `warnings` also keep."""


def require(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise missing_extra(module, extra=extra, purpose=purpose) from error


def missing_extra(module: str, *, extra: str, purpose: str) -> InputError:
    return InputError(f"{purpose} needs {module}, which is not installed. Run: pip install {_EXTRAS[extra]}")
