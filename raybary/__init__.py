"""Wasserstein barycenters with free support and no regularisation, and MCMC subset posteriors combined by them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from raybary.common.options import Round
    from raybary.errors import InputError, RaybaryWarning, RunError
    from raybary.inference.models.model import Model
    from raybary.interface.api.barycenters import barycenter, grow, stipple, supersample
    from raybary.interface.api.fits import fit
    from raybary.interface.api.posteriors import combine
    from raybary.interface.api.reading import load, read_draws
    from raybary.interface.api.transports import transport
    from raybary.interface.results import Barycenter, Posterior, Transport
    from raybary.measures.deferred import Deferred
    from raybary.measures.empirical import Empirical
    from raybary.measures.grid import Grid

__version__ = "0.3.0"
__all__ = [
    "Barycenter",
    "Deferred",
    "Empirical",
    "Grid",
    "InputError",
    "Model",
    "Posterior",
    "RaybaryWarning",
    "Round",
    "RunError",
    "Transport",
    "barycenter",
    "combine",
    "fit",
    "grow",
    "load",
    "read_draws",
    "stipple",
    "supersample",
    "transport",
]

# Each name is imported when first used, so that `raybary --help` does not wait for NumPy and Numba.
_HOMES = {
    "interface.api.barycenters": ("barycenter", "grow", "stipple", "supersample"),
    "interface.api.fits": ("fit",),
    "interface.api.posteriors": ("combine",),
    "interface.api.reading": ("load", "read_draws"),
    "interface.api.transports": ("transport",),
    "errors": ("InputError", "RaybaryWarning", "RunError"),
    "measures.deferred": ("Deferred",),
    "measures.empirical": ("Empirical",),
    "measures.grid": ("Grid",),
    "inference.models.model": ("Model",),
    "common.options": ("Round",),
    "interface.results": ("Barycenter", "Posterior", "Transport"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"raybary.{home}"), name)
        raise AttributeError(f"module 'raybary' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
