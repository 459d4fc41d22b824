"""The judge: NumPyro's own MCMC on all the data. Its draws are kept on disk, since sampling takes minutes."""

import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import raybary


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


def score(result: raybary.Posterior | raybary.Empirical, full: Any) -> str:
    """The mean accuracy and the worst. A ! marks a result with a warning."""
    from raybary.inference.statistics.summary import accuracy

    reference = raybary.read_draws(full)
    draws, warned = (result.points, False) if isinstance(result, raybary.Empirical) else (result.draws, result.warnings)
    scores = accuracy(draws, reference.points[:, [reference.names.index(name) for name in result.names]])
    return f"{np.mean(scores):.3f}, {min(scores):.2f}{' !' * bool(warned)}"
