"""Whether the prior was counted once, and whether it was the same in every run."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.inference.correction.corrected import Corrected, Failure
from raybary.inference.preprocessing import Frame, Subsets
from raybary.inference.preprocessing.prior.regression import EXACT
from raybary.inference.preprocessing.prior.removal import with_prior_once
from raybary.inference.preprocessing.prior.sources import Stored
from raybary.storage.formats.columns.names import listing, split_name

_MATTERS = 0.2  # standard deviations, of a mean. A standard deviation may change by half that share
_UNEXPLAINED = 0.4  # a held-out error of the log prior. One Gaussian term that is left out adds up to 0.7
_BULK = (0.05, 0.95)
# brms's group effects, smooths and Gaussian processes. Their standard normal priors are not in lprior.
_OUTSIDE_LPRIOR = re.compile(r"(r|z|s|zs|zgp)_.+")


def prior_warnings(subsets: Subsets, corrected: Corrected) -> Iterator[str]:
    """For a result that no model has made exact."""
    if len(subsets.surveys) == 1 or not subsets.modes:
        return
    if subsets.settings.likelihood == "plain":
        yield from _whole_prior_in_plain_subsets(subsets)
    if not subsets.priors:
        return
    yield from map(Failure, [*_unexplained(subsets), *_left_out_by_brms(subsets)])
    if subsets.settings.prior is None and not subsets.settings.model:
        yield from _unlike_priors(subsets, corrected.draws)
    if corrected.source == "none":
        yield from map(Failure, (warning for mode in subsets.modes for warning in _little_left(subsets, mode.frame)))


def _whole_prior_in_plain_subsets(subsets: Subsets) -> Iterator[str]:
    descriptions = subsets.owners.descriptions
    if not all(one.about.prior_name for one in descriptions):
        return
    try:
        once = with_prior_once(replace(subsets, modes=subsets.modes[:1]), Stored().at_draws(subsets)[0])
    except InputError:  # the column holds no log prior
        return
    frame = once.modes[0].frame
    if frame.left.shares[0] < frame.least_left:  # the runs are wider than the whole prior would let them be
        return
    plain, separate, primary = subsets.modes[0].frame.product(), frame.product(), frame.primary
    sd = separate.sd[primary].clip(min=1e-300)
    moves = np.maximum(np.abs(plain.mean - separate.mean)[primary], 2 * np.abs(plain.sd[primary] - sd)) / sd
    if moves.max() > _MATTERS:
        yield (
            f"The subsets store a log prior ({descriptions[0].about.prior_name}), and likelihood='plain' counts it "
            f"{len(descriptions)} times. That changes {subsets.coordinates.free_names[primary[moves.argmax()]]!r} by "
            f"about {moves.max():.1f} standard deviations. It is right only if each run had its share of the prior. If "
            "they used the model unchanged, set likelihood='separate'."
        )


def _unexplained(subsets: Subsets) -> Iterator[str]:
    errors = [prior.fit.error for prior in subsets.priors]
    if np.median(errors) > _UNEXPLAINED or (not subsets.columns.present.all() and max(errors) > _UNEXPLAINED):
        label = subsets.surveys[errors.index(max(errors))].label
        yield (
            f"The prior could be taken out only roughly: in {label}, a fit to its "
            f"logarithm is off by {max(errors):.2g}. It may be hierarchical, with group effects whose spread is a "
            "parameter. If each run has its own groups, give the prior of the shared parameters alone, in prior "
            "(--prior). If the runs share groups, give the model (--model)."
        )


def _left_out_by_brms(subsets: Subsets) -> Iterator[str]:
    names, repeated = subsets.columns.names, subsets.columns.present.sum(axis=0) > 1
    if subsets.settings.prior is None and subsets.owners.descriptions[0].about.prior_name == "lprior":
        variables = dict.fromkeys(split_name(names[column])[0] for column in np.flatnonzero(repeated))
        has_scales = any(name.startswith(("sd_", "sds_", "sdgp_")) for name in names)
        if has_scales and (effects := list(filter(_OUTSIDE_LPRIOR.fullmatch, variables))):
            yield (
                f"brms leaves the prior of {listing(effects)} out of lprior, so it was counted once for each run that "
                "has them, and the result is wrong. Give each group's rows to one run. Or give the Stan program and "
                "all its data to fit."
            )


def _unlike_priors(subsets: Subsets, draws: Floats) -> Iterator[str]:
    """Each run's fit is compared with their mean, over the answer, unless it would have to be extrapolated there."""
    blocks, names, sd = subsets.columns.blocks, subsets.columns.names, draws.std(axis=0)
    scores, (low, high) = (draws - draws.mean(axis=0)) / np.where(sd > 0, sd, np.inf), np.quantile(draws, _BULK, axis=0)
    for block in np.unique(blocks[subsets.parameters]):
        logs, columns = {}, subsets.parameters & (blocks == block)
        for survey, prior in zip(subsets.surveys, subsets.priors, strict=True):
            gaussian = prior.fit.error < EXACT / 100 and prior.fit.basis.bounds is None
            covers = np.all(((survey.lowest < low) & (high < survey.highest))[columns])
            if (chosen := columns[prior.columns]).any() and prior.fit.error < _MATTERS and (gaussian or covers):
                logs[survey.label] = prior.fit(draws[:, prior.columns], chosen)
        if len(logs) < 2:
            continue
        gaps = np.array(list(logs.values()))
        gaps -= gaps.mean(axis=0)
        gaps -= gaps.mean(axis=1, keepdims=True)
        moves = np.maximum(np.abs(gaps @ scores), np.abs(gaps @ scores**2)) / len(draws) * subsets.parameters
        run, column = np.unravel_index(moves.argmax(), moves.shape)
        if moves.max() > _MATTERS:
            yield (
                f"The runs' priors differ, and the result has their geometric mean. With that of {list(logs)[run]} "
                f"instead, {names[column]!r} would change by about {moves.max():.1f} standard deviations. A default "
                "prior may depend on a run's data. Give every run the same prior."
            )
            return


def _little_left(subsets: Subsets, frame: Frame) -> Iterator[str]:
    """The runs' precisions have Monte Carlo noise, which stays when most of their sum is taken out."""
    (shares, directions), primary = frame.left, frame.primary
    effective = np.array([np.median(one.effective[subsets.coordinates.ties.free[primary]]) for one in subsets.surveys])
    portions = frame.weights[:, None] * np.sum(directions * (frame.precisions @ directions), axis=1)
    left = shares.clip(min=frame.least_left)
    noise = np.sqrt(np.maximum(1 / effective @ portions / left, 2 / effective @ portions**2 / left**2))
    noise[shares > 0.5] = 0  # the prior is not to blame
    worst = 0 if (too_wide := shares[0] < frame.least_left) else int(noise.argmax())
    loadings = frame.pooled.factor[primary, : len(primary)] @ directions[:, worst] / frame.product().sd[primary]
    name = subsets.coordinates.free_names[primary[np.nan_to_num(np.abs(loadings)).argmax()]]
    problem = f"Too little is left of {name!r} when the prior is taken out of the runs."
    remedy = "Sample for longer, keep the sampler's log density (lp__), or give the model (--model)."
    if too_wide:
        yield f"{problem} They are wider than it would let them be. Check that it is the prior that they had. {remedy}"
    elif noise[worst] > _MATTERS:
        yield f"{problem} Their Monte Carlo noise may be {noise[worst]:.1f} of its standard deviations. {remedy}"
