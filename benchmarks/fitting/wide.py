"""Print the table of hard models in docs/fit.md: python -m benchmarks.fitting.wide [--seeds 0 1] [MODEL...]

Each is fitted in a new process, in 4 parts with default settings.
"""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import raybary
from benchmarks.fitting.processes import calls_to_owners, watched
from benchmarks.measuring import model_arguments, print_table

MODELS = ("linear", "rates", "horseshoe", "two_modes")
NO_GRADIENT = {"no gradient, 400": (400, None), "no gradient, 10": (10, 30_000)}


def gaussian(width: int, seed: int) -> tuple[raybary.Model, dict[str, Any]]:
    """A regression with known noise, written by hand, whose sampler is exact."""

    def sample(data: dict[str, Any], power: float, prior_power: float, seed: int) -> dict[str, Any]:
        precision = power * data["x"].T @ data["x"] + prior_power * np.eye(width)
        noise = np.linalg.solve(np.linalg.cholesky(precision).T, np.random.default_rng(seed).normal(size=(width, 2000)))
        return {"beta": np.linalg.solve(precision, power * data["y"] @ data["x"]) + noise.T}

    model = raybary.Model(
        lambda theta: -np.sum(theta["beta"] ** 2, axis=1) / 2,
        lambda theta, data: -np.sum((data["y"] - theta["beta"] @ data["x"].T) ** 2, axis=1) / 2,
        sample,
    )
    x = (rng := np.random.default_rng(seed)).normal(size=(4000, width))
    return model, {"x": x, "y": rng.normal(x @ rng.normal(size=width))}


def fitted(name: str, seed: int, out: Path) -> float:
    warnings.simplefilter("ignore", raybary.RaybaryWarning)
    if name in NO_GRADIENT:
        (model, data), size = gaussian(NO_GRADIENT[name][0], seed), NO_GRADIENT[name][1]
    else:
        from benchmarks.fitting import wide_models

        model, size = raybary.Model.from_numpyro(getattr(wide_models, name)), None
        data = getattr(wide_models, f"{name}_data")(seed)
    with calls_to_owners() as totals:
        raybary.fit(model, data, parts=4, size=size, seed=seed).save(out, overwrite=True)
    return totals["rounds"]


def row(name: str, seed: int, folder: Path) -> list[str]:
    from benchmarks.fitting import full, wide_models

    usage = watched(fitted, name, seed, folder / "last")
    result = raybary.load(folder / "last")
    if name in NO_GRADIENT:
        model, data = gaussian(NO_GRADIENT[name][0], seed)
        score = full.errors(result, {"beta": np.vstack([model.sample(data, 1, 1, k)["beta"] for k in range(10)])})
    elif name == "horseshoe":
        sample = partial(
            full.nuts, wide_models.horseshoe, wide_models.horseshoe_data(seed), 5000, 1, target_accept_prob=0.95
        )
        judge = full.kept(folder / f"horseshoe-{seed}.pickle", sample)
        score = f"coefficients {full.score(result, judge, 'beta')}; log tau {full.score(result, judge, 'log_tau')}"
    else:
        judge = getattr(wide_models, f"exact_{name}")(getattr(wide_models, f"{name}_data")(seed))
        score = full.errors(result, judge)
        if name == "two_modes":
            score = f"a share of {np.mean(result.draws > 0):.3f}, for {np.mean(judge['root'] > 0):.3f}"
    costs = [f"{usage.result:,.0f}", f"{usage.cpu:.0f} s", f"{usage.memory:.2f} GiB"]
    return [
        name,
        full.how(result),
        score,
        "yes" if result.converged else "no",
        f"{result.effective_size or 0:,.0f}",
        *costs,
    ]


if __name__ == "__main__":
    given = model_arguments(__doc__)
    chosen = [name for name in (*MODELS, *NO_GRADIENT) if name.startswith(tuple(given.models or [""]))]
    header = [
        "Model",
        "Start and sampler",
        "Worst errors",
        "Converged",
        "Effective size",
        "Rounds",
        "CPU time",
        "Memory",
    ]
    print_table(header, (row(name, seed, given.draws) for seed in given.seeds for name in chosen))
