"""Signs that the inputs are not what they were taken for: each a subset, with the same parameters as the others."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import pdist, squareform

from raybary.inference.correction.corrected import Failure
from raybary.inference.preprocessing import Kind, Subsets, is_centred_intercept, scatter_of_means
from raybary.storage.formats.columns.names import listing, split_name

_LOCAL = 10  # times the scatter of means that chance, or any parameter, shows
_CHANCE = 1e-4  # of a false alarm
_ALIKE = 12  # the squared gap between two runs' means, over their Monte Carlo variance


def mismatches(subsets: Subsets, flaw: type[str]) -> Iterator[str]:
    """`flaw` is the kind of warning for those that a model's correction makes harmless."""
    yield from map(flaw, _group_effects(subsets))
    yield from map(Failure, _false_ties(subsets))
    if not subsets.settings.fitted:
        yield from map(flaw, [*_local_quantities(subsets), *_chains_as_subsets(subsets)])


def _group_effects(subsets: Subsets) -> Iterator[str]:
    if effects := subsets.roles.group_effects:
        variables = dict.fromkeys(split_name(name)[0] for name in subsets.coordinates.free_names)
        shared = [variable for variable in variables if variable not in effects]
        example = f", such as parameters={shared[:6]!r}" if shared else ""
        yield (
            f"The elements of {listing(effects)} disagree across the subsets as group effects do: the same index seems "
            "to be another group or row in each. Combined, they mean nothing. Leave them out by naming the shared ones "
            f"in parameters (--parameters){example}."
        )


def _local_quantities(subsets: Subsets) -> Iterator[str]:
    """Derived columns are not in the disagreement, so one that depends on a subset's rows needs this check."""
    names, free = subsets.columns.names, subsets.coordinates.ties.free
    scatter, primary = scatter_of_means(subsets.surveys, subsets.settings), free[subsets.modes[0].frame.primary]
    derived = np.setdiff1d([*free, *np.flatnonzero(subsets.roles.generated)], [*primary, *free[list(subsets.discrete)]])
    local = [names[column] for column in derived if scatter[column] > _LOCAL * max(1, scatter[primary].max())]
    local = [name for name in local if not is_centred_intercept(name, names)]
    if local := [name for name in local if split_name(name)[0] not in subsets.roles.group_effects]:
        yield (
            f"These follow from other parameters, but not in the same way in every subset: {listing(local)}. If they "
            "belong to a subset's own rows, as fitted values do, they mean nothing combined: leave them out with "
            "parameters."
        )


def _false_ties(subsets: Subsets) -> Iterator[str]:
    """A covariance holds half the digits that the draws do, so it mistakes a very thin ridge for a constraint."""
    ties, roles = subsets.coordinates.ties, subsets.roles
    tied = np.setdiff1d(np.flatnonzero(ties.slopes.any(axis=0)), ties.free)
    enough = min(one.distinct for one in subsets.surveys) > 3 * len(roles.kinds) + 10
    if enough and len(tied) > np.sum((roles.kinds != Kind.FREE) & ~roles.generated):
        yield (
            f"{listing([subsets.columns.names[column] for column in tied])} and other parameters are correlated so "
            "closely that rounding hides what is left, and they were taken to fix each other. That direction has no "
            "spread in the result. Centre the covariates, or combine the parameters in a centred form."
        )


def _chains_as_subsets(subsets: Subsets) -> Iterator[str]:
    """Chains on the same data agree to within Monte Carlo error, which parts of a data set hardly ever do."""
    surveys, primary = subsets.surveys, subsets.coordinates.ties.free[subsets.modes[0].frame.primary]
    files = [subset.about.data_file for subset in subsets.owners.descriptions]
    noise = np.mean([np.diag(subset.covariance)[primary] / subset.effective[primary] for subset in surveys], axis=0)
    scaled = [survey.mean[primary] / np.sqrt(2 * noise.clip(min=1e-300)) for survey in surveys]
    gaps = squareform(pdist(scaled, "sqeuclidean")) / len(primary)
    count, groups = connected_components(gaps < _ALIKE, directed=False)
    together = groups[:, None] == groups
    clustered = count > 1 and (widest := gaps[together].max()) < _ALIKE < gaps[~together].min() / 2
    freedom = len(primary) * (len(gaps) - count)  # for the probability that true subsets would lie so close
    clustered = clustered and (widest / np.median(gaps[~together])) ** (freedom / 2) < _CHANCE
    if np.bincount(groups).min() > 1 and (clustered or (count == 1 and len(set(files)) == 1 and files[0])):
        first, second = np.flatnonzero(groups == groups[0])[:2]
        yield (
            f"The {len(surveys)} inputs look like the chains of only {count} subset{'s' * (count > 1)}: "
            f"{surveys[first].label} and {surveys[second].label}, for example, agree as runs on the same data do. "
            "Each was counted as a subset. Put each subset's chains in a folder of its own, and give the folders."
        )
