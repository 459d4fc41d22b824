"""election88's posterior by importance sampling. NUTS is no judge of it: it seldom reaches the scales' long tails.

Given the five scales, the coefficients are nearly Gaussian. So they are drawn from that approximation, and the scales
from a Student-t on their logarithms. The weights make both exact.
"""

import numpy as np
import pandas
from scipy import stats
from scipy.linalg import solve_triangular
from scipy.special import expit, softmax

from benchmarks.fitting.hierarchical_models import bambi_election
from raybary.common.arrays import Floats

COMMON, FACTORS = ["black", "female", "black:female", "v_prev_full"], ["age", "edu", "age_edu", "state", "region_full"]
_FEW_OUTCOMES = 3
_ROUNDS = (3000, 6000, 10_000, 200_000)


def weighted_draws(data: pandas.DataFrame) -> tuple[pandas.DataFrame, Floats]:
    """Under Bambi's names and default priors, whose intercept belongs to centred predictors."""
    terms = bambi_election(data).components["p"].terms
    common_sd = np.array([float(np.squeeze(terms[name].prior.args["sigma"])) for name in ("Intercept", *COMMON)])
    scale_sd = np.array([float(np.squeeze(terms[f"1|{one}"].prior.args["sigma"].args["sigma"])) for one in FACTORS])
    data = data.assign(**{"black:female": data["black"] * data["female"]})
    cells, means = data.groupby([*COMMON, *FACTORS])["y"].agg(["sum", "size"]).reset_index(), data[COMMON].mean()
    dummies = [pandas.get_dummies(cells[factor]) for factor in FACTORS]
    design = np.column_stack([np.ones(len(cells)), cells[COMMON] - means, *dummies])
    successes, trials, counts = cells["sum"].to_numpy(), cells["size"].to_numpy(), [one.shape[1] for one in dummies]

    # A level with hardly any of one outcome has a one-sided likelihood, whose tail a Gaussian would cut off. So its
    # cells are left to the weights.
    levels = design[:, 1 + len(COMMON) :]
    two_sided = levels @ (np.minimum(successes @ levels, (trials - successes) @ levels) < _FEW_OUTCOMES) == 0
    mode = np.zeros(design.shape[1])
    for _ in range(20):  # the likelihood is expanded where scales of 0.2 would put the coefficients
        rates, ridge = expit(design @ mode), np.append(common_sd, np.full(sum(counts), 0.2)) ** -2
        information = design.T * (two_sided * trials * rates * (1 - rates)) @ design
        pull = information @ mode + (two_sided * (successes - trials * rates)) @ design
        mode = np.linalg.solve(information + np.diag(ridge), pull)

    def draw(log_scales: Floats) -> tuple[float, Floats]:
        sd, noise = np.append(common_sd, np.repeat(np.exp(log_scales), counts)), rng.standard_normal(len(mode))
        root = np.linalg.cholesky(np.eye(len(sd)) + sd * information * sd[:, None])
        scores = solve_triangular(root.T, solve_triangular(root, sd * pull, lower=True) + noise)
        logits = design @ (sd * scores)
        log_density = successes @ logits - trials @ np.logaddexp(0, logits) - scores @ scores / 2
        log_density += np.sum(log_scales - (np.exp(log_scales) / scale_sd) ** 2 / 2)
        return log_density + noise @ noise / 2 - np.log(np.diag(root)).sum(), sd * scores

    rng, centre, shape = np.random.default_rng(0), np.full(len(FACTORS), -2.0), np.eye(len(FACTORS))
    for count in _ROUNDS:
        proposal = stats.multivariate_t(centre, shape, df=4, seed=rng)
        log_scales = proposal.rvs(count)
        log_scales = log_scales[log_scales.max(axis=1) < 6]  # beyond that, the prior leaves nothing
        logs, coefficients = map(np.array, zip(*map(draw, log_scales), strict=True))
        weights = softmax(logs - proposal.logpdf(log_scales))
        centre, shape = weights @ log_scales, np.cov(log_scales.T, aweights=weights)
    coefficients[:, 0] -= coefficients[:, 1 : 1 + len(COMMON)] @ means
    effects = [f"1|{factor}[{level}]" for factor, one in zip(FACTORS, dummies, strict=True) for level in one]
    names = ["Intercept", *COMMON, *effects, *(f"1|{factor}_sigma" for factor in FACTORS)]
    return pandas.DataFrame(np.hstack((coefficients, np.exp(log_scales))), columns=names), weights


def election_moments(data: pandas.DataFrame) -> pandas.DataFrame:
    draws, weights = weighted_draws(data)
    mean = weights @ draws
    return pandas.DataFrame({"mean": mean, "sd": np.sqrt(weights @ (draws - mean) ** 2)})
