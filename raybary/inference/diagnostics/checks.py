"""The warnings about a combined posterior, other than those about the subsets' disagreement."""

from collections.abc import Iterator

import numpy as np

from raybary.inference.combination.barycenter import mode_shares
from raybary.inference.correction.corrected import Corrected, Failure
from raybary.inference.diagnostics.centre import off_centre, remedy
from raybary.inference.diagnostics.mismatches import mismatches
from raybary.inference.diagnostics.prior import prior_warnings
from raybary.inference.preprocessing import CHANCE_MISFIT, DEEP, SHALLOW, Subsets, misfit, valleys
from raybary.storage.formats.columns.names import listing

_LEAST_EFFECTIVE = 100  # draws, which fix a mean to 0.1 standard deviations
_EFFECTIVE_PER_PARAMETER = 2  # with fewer, a subset's covariance is close to singular
_UNSURE_SHARE = 0.05  # the most that a combined probability may depend on values that a subset never drew
_UNEVEN_SHARES = 0.2  # a wider range of a mode's share across subsets suggests poor mixing
_TOLERATED_BIAS = 0.5  # standard deviations
_HEAVY_TAILS = 0.35  # an interquartile range, in standard deviations. A Gaussian's is 1.35


def posterior_warnings(subsets: Subsets, corrected: Corrected) -> Iterator[str]:
    """A correction removes the warnings about shape, but stored values cover only the modes that chains visited.

    A model's answer does not rest on the subsets' draws, so with one their faults are no failures.
    """
    source, fitted = corrected.source, subsets.settings.fitted
    flaw = str if source == "model" else Failure
    yield from map(Failure, _repeated(subsets))
    if not fitted:  # or each part's sampler has been diagnosed already
        yield from map(Failure if source == "none" else str, _few_draws(subsets))
    yield from _constants(subsets, flaw)
    if source != "model":
        yield from prior_warnings(subsets, corrected)
    yield from small_size(subsets.size, len(subsets.coordinates.free_names))
    if len(subsets.surveys) == 1 or subsets.settings.likelihood == "imputed" or not subsets.modes:
        return  # the draws are returned as they are, whatever their shape
    if not corrected.chains:  # they use none of the columns' roles
        yield from mismatches(subsets, flaw)
    if source != "model":
        yield from map(Failure, _unseen_levels(subsets))
    if source == "stored":
        yield from map(Failure, _missed_modes(subsets))
    if source == "none":
        for check in (_split_modes, _unsplit_modes, _heavy_tails):
            yield from map(Failure, check(subsets))
        # The first names one cause of the second.
        yield from map(Failure, list(_narrowed_shapes(subsets)) or off_centre(subsets))


def _repeated(subsets: Subsets) -> Iterator[str]:
    first: dict[str, int] = {}
    for index, survey in enumerate(subsets.surveys):
        if (earlier := first.setdefault(survey.digest, index)) != index:
            yield (
                f"Subsets {earlier + 1} ({subsets.surveys[earlier].label}) and {index + 1} ({survey.label}) hold the "
                "same draws. If a file was given twice, its data count twice: give it once."
            )


def _few_draws(subsets: Subsets) -> Iterator[str]:
    names, free = subsets.coordinates.free_names, subsets.coordinates.ties.free
    if not names:
        return
    effective = np.array([survey.effective[free] for survey in subsets.surveys])
    wanted = _EFFECTIVE_PER_PARAMETER * subsets.columns.present[:, free].sum(axis=1)
    short = (effective.min(axis=1) < _LEAST_EFFECTIVE) | (np.median(effective, axis=1) < wanted)
    if short.any():
        subset = int(np.where(short, effective.min(axis=1), np.inf).argmin())
        others = f", and {short.sum() - 1} more of the subsets fall short" if short.sum() > 1 else ""
        yield (
            f"{subsets.surveys[subset].label} has too few effective draws: about {effective[subset].min():.0f} of "
            f"{names[effective[subset].argmin()]!r}{others}. Sample for longer, until each subset has at least "
            f"{max(_LEAST_EFFECTIVE, wanted[subset]):,}."
        )


def _constants(subsets: Subsets, flaw: type[str]) -> Iterator[str]:
    names = np.array(subsets.coordinates.names)
    constant = np.array([survey.constant for survey in subsets.surveys])
    means = np.array([survey.mean for survey in subsets.surveys])
    differing = constant.all(axis=0) & ~np.isclose(means, means[0], rtol=1e-12, atol=0).all(axis=0)
    if differing.any():
        yield (
            f"Constant within each subset, but not the same in all: {listing(names[differing].tolist())}. The result "
            "holds the weighted mean, which may mean nothing."
        )
    continuous = np.array([not support.step for support in subsets.coordinates.supports])
    stuck = constant & ~constant.all(axis=0) & continuous & ~subsets.roles.generated
    for survey, columns in zip(subsets.surveys, stuck, strict=True):
        if columns.any():
            yield flaw(
                f"In {survey.label}, {listing(names[columns].tolist())} never moved, unlike in other subsets. Its "
                "sampler may have been stuck: sample it again."
            )


def small_size(size: int, dimension: int) -> Iterator[str]:
    if size <= dimension:
        yield (
            f"{size:,} draws are too few to carry the correlations of {dimension:,} parameters. "
            f"Raise size to {2 * dimension:,} or more."
        )


def _unseen_levels(subsets: Subsets) -> Iterator[str]:
    names = subsets.coordinates.free_names
    if unsure := [names[k] for k, discrete in subsets.discrete.items() if discrete.sensitivity > _UNSURE_SHARE]:
        yield (
            f"Some subsets never drew a value of {listing(unsure)} that others favour, so its combined probability is "
            f"a guess. Sample for longer{subsets.settings.advice(', or give the model (--model)', '')}."
        )


def _split_modes(subsets: Subsets) -> Iterator[str]:
    """The modes' shares are the least sure part of the result if they multiply, or if the subsets disagree on them."""
    if len(subsets.modes) < 2:
        return
    shares = np.array([[sketch.share for sketch in mode.sketches] for mode in subsets.modes])
    if subsets.settings.unpowered or np.ptp(shares, axis=1).max() > _UNEVEN_SHARES:
        name = subsets.coordinates.free_names[subsets.projections[0].cuts.position]
        combined = ", ".join(f"{share:.0%}" for share in mode_shares(subsets))
        yield (
            f"{name!r} has {len(shares)} modes, and the first holds {shares[0].min():.0%} to {shares[0].max():.0%} of "
            f"a subset's draws. In the product of the subsets their shares are {combined}, which can be trusted only "
            "if every chain crossed between the modes many times."
        )


def _unsplit_modes(subsets: Subsets) -> Iterator[str]:
    """Modes that were not combined one by one are pulled together by narrowing, and blurred if subsets lack some."""
    plain, unmatched = subsets.settings.unpowered, []
    for position in subsets.coordinates.continuous:
        for mode in subsets.modes:
            marginals = [(sketch.shape[:, position], sketch.distinct) for sketch in mode.sketches]
            deep = {len(valleys(marginal, distinct, DEEP)) for marginal, distinct in marginals}
            shallow = np.mean([bool(valleys(marginal, distinct, SHALLOW)) for marginal, distinct in marginals])
            if (len(deep) > 1 and shallow < 1) or (plain and shallow > 0.5):
                unmatched.append(subsets.coordinates.free_names[position])
    if unmatched:
        yield (
            f"Several modes, which could not be matched across the subsets, show in {listing(sorted(set(unmatched)))}. "
            "Their places and shares in the result may be wrong. Constrain the model to one mode, or sample "
            f"{subsets.settings.advice('powered subsets ', '')}with chains that visit every mode."
        )


def _missed_modes(subsets: Subsets) -> Iterator[str]:
    """Stored values say nothing of a mode that a subset's chains never visited."""
    coordinates = subsets.coordinates
    for column in coordinates.ties.free[coordinates.continuous]:
        cuts = [cut for one in subsets.surveys for cut in valleys(one.quantiles[:, column], one.distinct, DEEP)]
        for survey in subsets.surveys:
            if any(not survey.lowest[column] < cut < survey.highest[column] for cut in cuts):
                yield (
                    f"{coordinates.names[column]!r} has several modes, and {survey.label} did not visit them all. "
                    "The result may lack a mode. Sample with chains that visit every mode, or give the model."
                )
                return


def _heavy_tails(subsets: Subsets) -> Iterator[str]:
    if len(subsets.modes) > 1 or subsets.settings.method in ("pie", "pooled"):
        return
    shapes = np.array([sketch.shape for sketch in subsets.modes[0].sketches])
    ranges = np.median(np.ptp(np.quantile(shapes, [0.25, 0.75], axis=1), axis=0), axis=0)
    names = subsets.coordinates.free_names
    remedy = subsets.settings.advice("Compare with method='pie', which uses quantiles alone.", "Use firmer priors.")
    if heavy := [names[position] for position in subsets.coordinates.continuous if ranges[position] < _HEAVY_TAILS]:
        yield (
            f"The tails of {listing(heavy)} are so heavy that a few draws decide the variance, and with it the "
            f"combined spread. {remedy}"
        )


def _narrowed_shapes(subsets: Subsets) -> Iterator[str]:
    """Narrowing about the mean suits a Gaussian. A product concentrates at the mode, skewness / 2 sd away."""
    settings, coordinates = subsets.settings, subsets.coordinates
    shapes = [np.tensordot(settings.weights, [sketch.shape for sketch in mode.sketches], 1) for mode in subsets.modes]
    effective = np.sum([survey.effective[coordinates.ties.free] for survey in subsets.surveys], axis=0) / len(shapes)
    excess = np.max([misfit(shape.T) for shape in shapes], axis=0) - CHANCE_MISFIT / effective
    bias = np.sqrt(18 * excess.clip(min=0)) / 2 * subsets.surplus / np.sqrt(1 + subsets.surplus)
    if skewed := [coordinates.free_names[position] for position in np.flatnonzero(bias > _TOLERATED_BIAS)]:
        yield (
            f"The subsets are far from Gaussian in {listing(skewed)}, and without a power they combine well only if "
            "they are close to it. The result may be off centre and of the wrong shape. "
            f"{remedy(subsets)}{settings.advice(' Powered subsets also help.', '')}"
        )
