"""Run the chains to their end, thin them, and say whether they can be trusted."""

from collections.abc import Callable, Iterator

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.correction.adapted import Adapted
from raybary.inference.correction.corrected import Corrected, Failure, Host
from raybary.inference.correction.gradients import Differentiable, Target
from raybary.inference.correction.hamiltonian import Chains, Hamiltonian, Limits
from raybary.inference.correction.jumps import Overlaid
from raybary.inference.correction.metric import Metric
from raybary.inference.correction.modes import Search
from raybary.inference.correction.standardising import Standardising
from raybary.inference.correction.traces import Diagnostics


@np.errstate(all="ignore")
def run_chains(
    density: Differentiable, size: int, search: Search, draws: Floats | None, run: Host, seed: int
) -> Corrected:
    """They start from the modes if those describe the posterior or there are no `draws`, and otherwise from those."""
    rng, name = np.random.default_rng([seed, 4]), "from the mode" if draws is None else "from the draws"
    # Far from a Gaussian, trajectories are long, and more chains keep the rounds few.
    sampler = Hamiltonian(size, density.target_accept, 10 if search.gaussian and size < 2000 else 20)
    overlaid, highest = Overlaid(density, search.modes if search.gaussian else ()), search.best
    if draws is None or search.gaussian:
        metric = Metric(highest.centre, highest.factor)
        points = metric.colour(rng.standard_normal((sampler.count, len(metric.centre))))
    else:
        metric = Metric(draws.mean(axis=0), np.diag(draws.std(axis=0).clip(min=1e-100)))
        points = np.resize(draws, (sampler.count, draws.shape[1]))
    return finished(
        sampler, lambda: sampler.init(overlaid, metric, points, highest.centre), overlaid, density, name, run, seed
    )


def finished(
    sampler: Hamiltonian,
    start: Callable[[], Chains],
    overlaid: Overlaid,
    density: Target,
    name: str,
    run: Host,
    seed: int,
) -> Corrected:
    """Go on from the state that the run has under this `name`, or else from the `start`."""
    run.say(f"Running {sampler.count} chains {name}")
    state: Chains = run.recall(name) or start()
    while not (state.done and state.trace):
        # Each iteration has its own random numbers, so that a resumed run has the same.
        state = sampler.step(state, overlaid, np.random.default_rng([seed, 5, state.iteration]))
        run.remember(name, state)
        stage = f"{state.sampled:,} of at least {state.next_check:,} iterations" if state.sampled else "warm-up"
        run.update(f"Running the chains: {stage}, {state.rounds:,} rounds")
    watched = Diagnostics.of(state.trace.coordinates, state.trace.watched.chains())
    # A suspect that passes the limits is no more than the unluckiest of many.
    failing = [suspects for suspects in state.trace.suspects() if sampler.limits.shortfall(suspects) > 1]
    diagnostics = Diagnostics(*map(np.concatenate, zip(watched, *failing, strict=True)))
    draws, divergent = state.trace.draws(sampler.size)
    return Corrected(
        draws,
        "model",
        min(float(diagnostics.bulk.min()), sampler.size),
        warnings=list(_warnings(state, diagnostics, sampler.limits, density)),
        corrector="Hamiltonian Monte Carlo",
        chains=len(state.positions),
        divergent=divergent,
        adapted=Adapted(state.tuning.metric, Standardising()),
    )


def _warnings(state: Chains, diagnostics: Diagnostics, limits: Limits, density: Target) -> Iterator[str]:
    r_hats, bulk, tail = np.nan_to_num(diagnostics.r_hat, nan=np.inf, posinf=np.inf), diagnostics.bulk, diagnostics.tail
    names, problems = [density.names[coordinate] for coordinate in diagnostics.coordinates], []
    if r_hats.max() > limits.r_hat:
        problems.append(f"R-hat is {r_hats.max():.3g} for {names[r_hats.argmax()]!r}")
    if bulk.min() < limits.bulk:
        problems.append(f"the effective size is {bulk.min():.0f} for {names[bulk.argmin()]!r}")
    elif tail.min() < limits.tail:
        problems.append(f"the tails' effective size is {tail.min():.0f} for {names[tail.argmin()]!r}")
    if problems:
        yield Failure(
            f"The chains did not converge in {state.rounds:,} rounds: {', and '.join(problems)}. The posterior may "
            "have a funnel, several modes or a direction that neither the data nor the prior fix. Try a non-centred "
            "form, an ordering of the components, or firmer priors."
        )
    if divergences := int(np.sum(state.divergences)):
        iterations = state.sampled * len(state.positions)
        remedy = "target_accept=0.99, " * (density.fitted and state.tuning.target_accept < 0.99)
        serious = divergences > limits.divergent * iterations
        yield (Failure if serious else str)(
            f"The chains diverged in {divergences:,} of {iterations:,} iterations, with a target acceptance rate of "
            f"{state.tuning.target_accept:g}. So they {'did not converge, and ' * serious}may have missed a narrow "
            f"region of the posterior. Try {remedy}a non-centred form of the model, or firmer priors."
        )
