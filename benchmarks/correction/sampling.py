"""NUTS on each part and on all the data, by NumPyro. The draws are kept on disk, since sampling takes minutes."""

import math
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas

from benchmarks.correction.models import CASES, Case
from raybary.common.arrays import Floats

DRAWS, FULL_DRAWS, WARM_UP = 2000, 20_000, 1000


class Sampled(NamedTuple):
    parts: list[Floats]
    subsets: dict[str, list[pandas.DataFrame]]  # by convention. `lp__` includes the Jacobian, as Stan's does
    full: pandas.DataFrame


def sampled(name: str, seed: int, folder: Path) -> Sampled:
    file = folder / f"{name}-{seed}.pickle"
    if not file.exists():
        folder.mkdir(parents=True, exist_ok=True)
        file.write_bytes(pickle.dumps(tuple(_sample(CASES[name], seed))))
    return Sampled(*pickle.loads(file.read_bytes()))


def rows_of(case: Case, rng: np.random.Generator) -> Floats:
    rows = case.rows(rng)
    return (rng.permutation(rows) if case.shuffled else rows)[: len(rows) // case.subsets * case.subsets]


def full_run(case: Case, rows: Floats, seed: int) -> pandas.DataFrame:
    return sampler(case)(rows, 1.0, 1.0, FULL_DRAWS * case.thinning, seed)[:: case.thinning].drop(columns="lp__")


def _sample(case: Case, seed: int) -> Sampled:
    rows, count = rows_of(case, rng := np.random.default_rng(seed)), case.subsets
    parts, nuts = np.split(rows, count), sampler(case)
    subsets = {
        convention: [nuts(part, *powers, DRAWS, rng.integers(2**31)) for part in parts]
        for convention, powers in (("powered", (1.0, float(count))), ("plain", (1 / count, 1.0)))
    }
    return Sampled(parts, subsets, full_run(case, rows, seed))


def sampler(case: Case) -> Callable[..., pandas.DataFrame]:
    """Compiled once for all the parts."""
    import jax
    import jax.numpy as jnp
    from numpyro.infer.hmc import hmc

    jax.config.update("jax_enable_x64", True)
    owners = [name for name, shape in case.shapes.items() for _ in range(math.prod(shape))]
    names = [f"{name}[{k - owners.index(name)}]" if case.shapes[name] else name for k, name in enumerate(owners)]
    upper = np.array([case.bounds.get(name, (0, np.nan))[1] for name in owners])
    positive, unit = np.flatnonzero(upper == np.inf), np.flatnonzero(upper == 1)

    def constrained(free: Any) -> Any:
        return free.at[positive].set(jnp.exp(free[positive])).at[unit].set(jax.nn.sigmoid(free[unit]))

    def chain(rows: Any, prior_power: float, power: float, draws: int, seed: int) -> Any:
        def energy(free: Any) -> Any:
            values = constrained(free)
            theta = {name: values[np.equal(owners, name)].reshape(1, *shape) for name, shape in case.shapes.items()}
            jacobian = free[positive].sum() + jnp.log(values[unit] * (1 - values[unit])).sum()
            return (
                -(prior_power * case.log_prior(jnp, theta) + power * case.log_likelihood(jnp, theta, rows))[0]
                - jacobian
            )

        def scaling(free: Any) -> Any:
            curvatures, axes = jnp.linalg.eigh(jax.hessian(energy)(free))
            return axes / jnp.sqrt(abs(curvatures) + 1)

        def descend(_: int, free: Any) -> Any:
            root = scaling(free)
            trials = free - 0.5 ** jnp.arange(12)[:, None] * (root @ (jax.grad(energy)(free) @ root))
            return trials[jnp.nanargmin(jax.vmap(energy)(trials))]

        def step(state: Any, _: None) -> Any:
            state = move(state)
            return state, jnp.append(-state.potential_energy, constrained(mode + root @ state.z))

        # Newton's method finds the mode and its scales. Without them, warm-up would take most of the time.
        root = scaling(mode := jax.lax.fori_loop(0, 25, descend, jnp.full(len(names), 0.01)))
        begin, move = hmc(lambda z: energy(mode + root @ z))
        state = begin(0 * mode, WARM_UP, dense_mass=True, target_accept_prob=0.9, rng_key=jax.random.key(seed))
        return jax.lax.scan(step, state, length=WARM_UP + draws)[1][WARM_UP:]

    compiled = jax.jit(chain, static_argnums=3)
    return lambda *arguments: pandas.DataFrame(np.asarray(compiled(*arguments)), columns=["lp__", *names])
