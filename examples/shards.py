"""Sample and combine in one call. Each owner reads its own shard of the data and runs emcee on it.

With Ray the owners are actors, so neither the data nor the draws pass through the driver.

    python examples/shards.py [--backend ray] [--address HEAD:6379 --folder s3://bucket/shards]
"""

import argparse
import tempfile

import emcee
import fsspec
import numpy as np
import pandas as pd

import raybary

SHARDS, ROWS = 4, 8000
TRUTH = {"intercept": 1.0, "slope": -2.0, "sigma": 0.5}


def write_shards(folder: str) -> list[str]:
    """Simulate a linear regression. Real data would be there already, in storage that every node can read."""
    rng = np.random.default_rng(0)
    paths = [f"{folder}/shard_{index}.csv" for index in range(SHARDS)]
    for path in paths:
        x = rng.normal(size=ROWS // SHARDS)
        y = rng.normal(TRUTH["intercept"] + TRUTH["slope"] * x, TRUTH["sigma"])
        with fsspec.open(path, "w") as file:
            pd.DataFrame({"x": x, "y": y}).to_csv(file, index=False)
    return paths


def sample_shard(path: str, total_rows: int, seed: int) -> pd.DataFrame:
    """The shard's powered posterior, under a flat prior. This runs in the shard's owner."""
    x, y = pd.read_csv(path)[["x", "y"]].to_numpy().T
    power = total_rows / len(x)

    def log_posterior(walkers: np.ndarray) -> np.ndarray:
        intercept, slope, sigma = walkers.T
        squares = np.sum((y - intercept[:, None] - slope[:, None] * x) ** 2, axis=1)
        log_likelihood = -len(x) * np.log(np.abs(sigma)) - squares / (2 * sigma**2)
        return np.where(sigma > 0, power * log_likelihood, -np.inf)

    random = np.random.RandomState(seed)  # a lost owner samples again, and must get the same draws
    start = emcee.State(random.normal([0, 0, 1], 0.1, size=(32, 3)), random_state=random.get_state())
    sampler = emcee.EnsembleSampler(32, 3, log_posterior, vectorize=True)
    sampler.run_mcmc(start, 1300)
    walkers = sampler.get_chain(discard=300, thin=8).swapaxes(0, 1)  # one walker's draws after another's
    return pd.DataFrame(walkers.reshape(-1, 3), columns=list(TRUTH))


def combine_shards(paths: list[str], **run: object) -> raybary.Posterior:
    subsets = [raybary.Deferred(sample_shard, path, ROWS, seed) for seed, path in enumerate(paths)]
    return raybary.combine(subsets, likelihood="powered", **run)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--backend", default="auto", choices=["auto", "ray", "threads"])
    parser.add_argument("--address", help="a Ray cluster to use")
    parser.add_argument("--folder", help="where to write the shards (default: a temporary folder)")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        paths = write_shards(options.folder or scratch)
        posterior = combine_shards(paths, backend=options.backend, address=options.address)
    print(posterior.summary().assign(truth=list(TRUTH.values())))


if __name__ == "__main__":
    main()
