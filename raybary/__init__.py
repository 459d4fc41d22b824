"""Wasserstein barycenters with free support and no regularisation, and MCMC subset posteriors combined by them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from raybary.common.options import Round as Round
    from raybary.errors import InputError as InputError
    from raybary.errors import RaybaryWarning as RaybaryWarning
    from raybary.errors import RunError as RunError
    from raybary.inference.models.model import Model as Model
    from raybary.interface.api.after_fit import loo as loo
    from raybary.interface.api.after_fit import predict as predict
    from raybary.interface.api.barycenters import barycenter as barycenter
    from raybary.interface.api.barycenters import grow as grow
    from raybary.interface.api.barycenters import stipple as stipple
    from raybary.interface.api.barycenters import supersample as supersample
    from raybary.interface.api.bounds import lower_bound as lower_bound
    from raybary.interface.api.fits import fit as fit
    from raybary.interface.api.posteriors import combine as combine
    from raybary.interface.api.reading import load as load
    from raybary.interface.api.reading import read_draws as read_draws
    from raybary.interface.api.transports import transport as transport
    from raybary.interface.results import Barycenter as Barycenter
    from raybary.interface.results import Posterior as Posterior
    from raybary.interface.results import Transport as Transport
    from raybary.measures.deferred import Deferred as Deferred
    from raybary.measures.empirical import Empirical as Empirical
    from raybary.measures.grid import Grid as Grid

__version__ = "0.3.0"

# Each name is imported when first used, so that `raybary --help` does not wait for NumPy and Numba.
_HOMES = {
    "interface.api.after_fit": ("loo", "predict"),
    "interface.api.barycenters": ("barycenter", "grow", "stipple", "supersample"),
    "interface.api.bounds": ("lower_bound",),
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
    __all__ = sorted(name for names in _HOMES.values() for name in names)

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"raybary.{home}"), name)
        raise AttributeError(f"module 'raybary' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
