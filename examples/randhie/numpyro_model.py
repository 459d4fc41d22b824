"""The example's model as one would write it for all the data, for `raybary fit`."""

import numpyro
import pandas
from numpyro import distributions

import raybary


def visits(data: pandas.DataFrame) -> None:
    logits = numpyro.sample("intercept", distributions.Normal(0, 10))
    for name, covariate in data.drop(columns="visited").items():
        logits += numpyro.sample(name, distributions.Normal(0, 10)) * covariate.to_numpy()
    numpyro.sample("visited", distributions.Bernoulli(logits=logits), obs=data["visited"].to_numpy())


model = raybary.Model.from_numpyro(visits)
