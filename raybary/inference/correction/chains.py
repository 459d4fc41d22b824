"""Run the chains to their end, thin them, and say whether they can be trusted."""

from collections.abc import Iterator

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.correction.corrected import Corrected, Failure, Host
from raybary.inference.correction.gradients import Differentiable
from raybary.inference.correction.hamiltonian import Chains, Hamiltonian
from raybary.inference.correction.jumps import Overlaid
from raybary.inference.correction.metric import Metric
from raybary.inference.correction.modes import Search
from raybary.inference.statistics.convergence import ess_bulk, ess_tail, r_hat

# The sampler aims higher. These are the limits for a run whose rounds are spent.
_MOST_R_HAT, _LEAST_BULK, _LEAST_TAIL = 1.05, 400, 200
_MOST_DIVERGENT = 0.02  # of the iterations


@np.errstate(all="ignore")
def run_chains(
    density: Differentiable, size: int, search: Search, draws: Floats | None, run: Host, seed: int
) -> Corrected:
    """They start from the modes if those describe the posterior or there are no `draws`, and otherwise from those."""
    rng, name = np.random.default_rng([seed, 4]), "from the mode" if draws is None else "from the draws"
    sampler = Hamiltonian(size, density.target_accept, search.gaussian)
    overlaid, highest = Overlaid(density, search.modes if search.gaussian else ()), search.best
    if draws is None or search.gaussian:
        metric = Metric(highest.centre, highest.factor)
        points = metric.colour(rng.standard_normal((sampler.count, len(metric.centre))))
    else:
        metric = Metric(draws.mean(axis=0), np.diag(draws.std(axis=0).clip(min=1e-100)))
        points = np.resize(draws, (sampler.count, draws.shape[1]))
    run.say(f"Running {sampler.count} chains {name}")
    state: Chains = run.recall(name) or sampler.init(overlaid, metric, points, highest.centre)
    while not state.done:
        # Each iteration has its own random numbers, so that a resumed run has the same.
        state = sampler.step(state, overlaid, np.random.default_rng([seed, 5, state.iteration]))
        run.remember(name, state)
        stage = f"{state.sampled:,} of at least {state.next_check:,} iterations" if state.sampled else "warm-up"
        run.update(f"Running the chains: {stage}, {state.rounds:,} rounds")
    return _thinned(state, sampler.size, list(_warnings(state, density.names, density.fitted)))


def _thinned(state: Chains, size: int, warnings: list[str]) -> Corrected:
    count = len(state.positions)
    length, extra = divmod(size, count)
    times = np.linspace(-1, len(state.draws) - 1, length + bool(extra) + 1)[1:].round().astype(int)
    kept = np.array([state.draws[time] for time in times]).swapaxes(0, 1)
    kept[..., -1] = np.diff(kept[..., -1], prepend=0)
    rows = np.vstack((kept[:, :length].reshape(-1, kept.shape[2]), kept[:extra, -1]))
    divergent = np.flatnonzero(rows[:, -1]).tolist()
    return Corrected(
        rows[:, :-1].copy(),
        "model",
        min(float(ess_bulk(state.trace).min()), size),
        warnings=warnings,
        corrector="Hamiltonian Monte Carlo",
        chains=count,
        divergent=divergent,
    )


def _warnings(state: Chains, names: list[str], fitted: bool) -> Iterator[str]:
    trace = state.trace
    r_hats, bulk, tail = np.nan_to_num(r_hat(trace), nan=np.inf, posinf=np.inf), ess_bulk(trace), ess_tail(trace)
    problems = []
    if r_hats.max() > _MOST_R_HAT:
        problems.append(f"R-hat is {r_hats.max():.3g} for {names[r_hats.argmax()]!r}")
    if bulk.min() < _LEAST_BULK:
        problems.append(f"the effective size is {bulk.min():.0f} for {names[bulk.argmin()]!r}")
    elif tail.min() < _LEAST_TAIL:
        problems.append(f"the tails' effective size is {tail.min():.0f} for {names[tail.argmin()]!r}")
    if problems:
        yield Failure(
            f"The chains did not converge in {state.rounds:,} rounds: {', and '.join(problems)}. The posterior may "
            "have a funnel, several modes or a direction that neither the data nor the prior fix. Try a non-centred "
            "form, an ordering of the components, or firmer priors."
        )
    if divergences := int(np.sum(state.divergences)):
        iterations = state.sampled * len(state.positions)
        remedy = "target_accept=0.99, " * (fitted and state.tuning.target_accept < 0.99)
        serious = divergences > _MOST_DIVERGENT * iterations
        yield (Failure if serious else str)(
            f"The chains diverged in {divergences:,} of {iterations:,} iterations, with a target acceptance rate of "
            f"{state.tuning.target_accept:g}. So they {'did not converge, and ' * serious}may have missed a narrow "
            f"region of the posterior. Try {remedy}a non-centred form of the model, or firmer priors."
        )
