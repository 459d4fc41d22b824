"""The judge: NumPyro's own MCMC on all the data. Its draws are kept on disk, since sampling takes minutes."""

import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit

import raybary
from raybary.common.arrays import Floats


def nuts(model: Callable[[Any], None], data: Any, draws: int, seed: int, **options: Any) -> dict[str, Any]:
    """One chain, after 1,000 steps of warm-up."""
    import jax
    from numpyro.infer import MCMC, NUTS

    with jax.enable_x64(True):
        run = MCMC(NUTS(lambda: model(data), **options), num_warmup=1000, num_samples=draws, progress_bar=False)
        run.run(jax.random.key(seed))
        return {name: np.asarray(values) for name, values in run.get_samples().items()}


def kept(file: Path, sample: Callable[[], Any]) -> Any:
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(pickle.dumps(sample()))
    return pickle.loads(file.read_bytes())


def whitened_nuts(x: Floats, y: Floats, prior_sd: float, lengths: dict[str, int], chains: int = 20) -> dict[str, Any]:
    """A logistic regression in the scales of its mode, which makes 2,000 draws affordable."""
    import jax
    import jax.numpy as jnp
    from numpyro.infer import MCMC, NUTS

    mode = np.zeros(x.shape[1])
    for _ in range(6):
        chances = expit(x @ mode)
        hessian = (rooted := x * np.sqrt(chances * (1 - chances))[:, None]).T @ rooted + np.eye(len(mode)) / prior_sd**2
        mode += np.linalg.solve(hessian, (y - chances) @ x - mode / prior_sd**2)
    factor = np.linalg.inv(np.linalg.cholesky(hessian)).T
    design, offsets, factor32 = (jnp.asarray(one, "float32") for one in (x @ factor, x @ mode, factor))

    def energy(z: Any) -> Any:
        change = design @ z  # relative to the mode, so that float32 is enough
        losses = jax.nn.softplus(offsets + change) - jax.nn.softplus(offsets) - y * change
        return losses.sum() + jnp.sum((mode + factor32 @ z) ** 2) / (2 * prior_sd**2)

    kernel = NUTS(
        potential_fn=energy,
        step_size=min(1.3 * len(mode) ** -0.25, 0.5),
        adapt_step_size=False,
        adapt_mass_matrix=False,
        max_tree_depth=3 if len(mode) > 100 else 2,
    )
    run = MCMC(kernel, num_warmup=15, num_samples=100, num_chains=chains, chain_method="vectorized", progress_bar=False)
    run.run(jax.random.key(0), init_params=jax.random.normal(jax.random.key(1), (chains, len(mode))))
    draws = mode + np.asarray(run.get_samples(), np.float64) @ factor.T
    return dict(zip(lengths, np.split(draws, np.cumsum([*lengths.values()])[:-1], axis=1), strict=True))


def paired(result: raybary.Posterior, full: Any, prefix: str = "") -> tuple[Floats, Floats]:
    """The result's draws and the judge's, of the parameters whose names start so."""
    reference = raybary.read_draws(full)
    names = [name for name in result.names if name.startswith(prefix) and name in reference.names]
    return result.to_pandas()[names].to_numpy(), reference.points[:, [reference.names.index(name) for name in names]]


def errors(result: raybary.Posterior, full: Any) -> str:
    """The worst mean, in standard deviations, and the worst standard deviation."""
    ours, theirs = paired(result, full)
    means, spreads = (
        (ours.mean(axis=0) - theirs.mean(axis=0)) / theirs.std(axis=0),
        ours.std(axis=0) / theirs.std(axis=0),
    )
    return f"{np.abs(means).max():.2f} sd, {np.abs(spreads - 1).max():.0%}"


def how(result: raybary.Posterior) -> str:
    start = "mode" if result._start == "the mode" else "warm-up" if "warm-up" in result._start else "parts"
    return f"{start}, {'chains' if result._chains else 'importance' if result._corrector else 'uncorrected'}"


def score(result: raybary.Posterior, full: Any, prefix: str = "") -> str:
    """The mean accuracy and the worst. A ! marks a result with a warning."""
    from raybary.inference.statistics.summary import accuracy

    scores = accuracy(*paired(result, full, prefix))
    return f"{np.mean(scores):.3f}, {min(scores):.2f}{' !' * bool(result.warnings)}"
