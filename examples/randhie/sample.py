"""Sample the example's subset posteriors, and the full-data posterior to judge them by.

The model is a logistic regression of "any doctor visit" in the RAND Health Insurance Experiment. The 20,190 rows are
split 8 ways at random, and each subset raises its likelihood to the power n/n_j: combine them as "powered".

    pip install '.[examples]' && python examples/randhie/sample.py
"""

from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import statsmodels.api as sm
from numpyro.infer import MCMC, NUTS

FOLDER = Path(__file__).parent
SUBSETS = 8
COVARIATES = {
    "lncoins": "log_coinsurance",
    "idp": "deductible_plan",
    "lpi": "log_incentive",
    "fmde": "log_max_expense",
    "physlm": "physical_limit",
    "disea": "chronic_diseases",
    "hlthg": "health_good",
    "hlthf": "health_fair",
    "hlthp": "health_poor",
}


def model(design: np.ndarray, visited: np.ndarray, power: float) -> None:
    beta = numpyro.sample("beta", dist.Normal(0, 10).expand([design.shape[1]]))
    with numpyro.handlers.scale(scale=power):
        numpyro.sample("visited", dist.Bernoulli(logits=design @ beta), obs=visited)


def sample(rows: pd.DataFrame, power: float, draws: int, seed: int) -> pd.DataFrame:
    design = np.column_stack([np.ones(len(rows)), rows[list(COVARIATES.values())]])
    mcmc = MCMC(NUTS(model, dense_mass=True), num_warmup=1000, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(seed), design, rows["visited"].to_numpy(), power, extra_fields=["potential_energy"])
    table = pd.DataFrame(np.asarray(mcmc.get_samples()["beta"]), columns=["intercept", *COVARIATES.values()])
    return table.assign(lp__=-np.asarray(mcmc.get_extra_fields()["potential_energy"]))


def main() -> None:
    numpyro.enable_x64()
    data = sm.datasets.randhie.load_pandas().data
    data = data[list(COVARIATES)].rename(columns=COVARIATES).assign(visited=data["mdvis"] > 0)
    for name in ("subsets", "data"):
        (FOLDER / name).mkdir(exist_ok=True)
    for index, rows in enumerate(np.array_split(np.random.default_rng(0).permutation(len(data)), SUBSETS)):
        draws = sample(data.iloc[rows], power=len(data) / len(rows), draws=2000, seed=index)
        draws["lp__"] = draws["lp__"].map("{:.4f}".format)
        draws.to_csv(FOLDER / "subsets" / f"subset_{index}.csv", index=False, float_format="%.6g")
        data.iloc[rows].to_parquet(FOLDER / "data" / f"part_{index}.parquet", index=False)
    full = sample(data, power=1.0, draws=10_000, seed=SUBSETS).drop(columns="lp__")
    full.astype(np.float32).to_parquet(FOLDER / "full.parquet", index=False, use_dictionary=False)


if __name__ == "__main__":
    main()
