"""Wasserstein barycenters with free support and no regularisation, and MCMC subset posteriors combined by them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from raybary.api.barycenters import barycenter, grow, stipple, supersample
    from raybary.api.fits import fit
    from raybary.api.posteriors import combine
    from raybary.api.reading import load, read_draws
    from raybary.api.transports import transport
    from raybary.errors import InputError, RaybaryWarning, RunError
    from raybary.measures.deferred import Deferred
    from raybary.measures.empirical import Empirical
    from raybary.measures.grid import Grid
    from raybary.model import Model
    from raybary.options import Round
    from raybary.results import Barycenter, Posterior, Transport

__version__ = "0.2.0"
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
    "api.barycenters": ("barycenter", "grow", "stipple", "supersample"),
    "api.fits": ("fit",),
    "api.posteriors": ("combine",),
    "api.reading": ("load", "read_draws"),
    "api.transports": ("transport",),
    "errors": ("InputError", "RaybaryWarning", "RunError"),
    "measures.deferred": ("Deferred",),
    "measures.empirical": ("Empirical",),
    "measures.grid": ("Grid",),
    "model": ("Model",),
    "options": ("Round",),
    "results": ("Barycenter", "Posterior", "Transport"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"raybary.{home}"), name)
        raise AttributeError(f"module 'raybary' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
