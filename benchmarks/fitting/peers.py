"""The libraries' own samplers with their default settings, for one chain. Each returns its draws and its gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import raybary


class Sampled(NamedTuple):
    draws: Any
    """In a form that `read_draws` takes."""
    gradients: int
    """With those of the warm-up."""


def numpyro_nuts(model: Callable[[Any], None], data: Any, draws: int) -> Sampled:
    import jax
    from numpyro.infer import MCMC, NUTS

    with jax.enable_x64(True):
        run = MCMC(NUTS(lambda: model(data)), num_warmup=1000, num_samples=draws, progress_bar=False)
        # `warmup` and then `run` would compile twice. This keeps the warm-up's counts in one call.
        run._set_collection_params(0, 1000 + draws, 1000 + draws, "warmup")
        run.run(jax.random.key(0), extra_fields=["num_steps"])
        kept = {name: np.asarray(values)[1000:] for name, values in run.get_samples().items()}
        return Sampled(kept, int(run.get_extra_fields()["num_steps"].sum()))


def pymc_nuts(model: Callable[[Any], Any], data: Any, draws: int) -> Sampled:
    import pymc as pm

    with model(data), threadpool_limits(1):  # idle BLAS threads would add to its CPU time
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        return _sampled(pm.sample(draws, chains=1, random_seed=0, discard_tuned_samples=False, **quiet))


def nutpie_nuts(model: Callable[[Any], Any], data: Any, draws: int) -> Sampled:
    import nutpie

    compiled = nutpie.compile_pymc_model(model(data))
    with threadpool_limits(1):
        return _sampled(nutpie.sample(compiled, draws=draws, chains=1, seed=0, progress_bar=False))


def effective_size(draws: Any) -> float:
    """Of one chain's worst parameter."""
    import arviz

    return float(min(arviz.ess(column[None], method="bulk") for column in raybary.read_draws(draws).points.T))


def _sampled(trace: Any) -> Sampled:
    gradients = trace.sample_stats["n_steps"].sum() + trace.warmup_sample_stats["n_steps"].sum()
    return Sampled(trace.posterior, int(gradients))
