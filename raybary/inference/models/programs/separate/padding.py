"""Cutting the padding's terms away. They must be the first of each observed site, and equal to what it has alone."""

from collections.abc import Collection, Sequence

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.models.backends.translation import Role, Site
from raybary.inference.models.programs.pieces import Portion
from raybary.inference.models.programs.separate.refusals import padding_stays
from raybary.inference.models.programs.separate.trials import flattened
from raybary.inference.models.programs.traced import Traced


def without_padding(
    portions: Sequence[Portion], traced: Traced, alone: Traced, local: Collection[str]
) -> list[Portion]:
    """`portions` are those of all the terms of `traced`, and `alone` is the model on the padding."""
    numbers = flattened(traced.coordinates.split(traced.start), local)
    arrays, padding = (_by_site(one, one.terms_at(one.coordinates.join(numbers))) for one in (traced, alone))
    kept = [one for one in portions if one.common or not one.terms.observed or one.terms.site not in padding]
    for site in [site for site in padding if site[0] is Role.OBSERVED and all(x.terms.site != site for x in kept)]:
        if len(arrays.get(site, ())) != len(padding[site]):
            raise padding_stays(site[1])
        if traced.fingerprints[site] == alone.fingerprints[site]:  # the part has no rows of its own in this site
            continue
        of_site = [one for one in portions if one.terms.site == site]
        cut = [_after(*triple) for triple in zip(of_site, arrays[site], padding[site], strict=True)]
        if None in cut:
            raise padding_stays(site[1])
        kept += filter(None, cut)
    return kept


def _by_site(traced: Traced, arrays: Sequence[Floats]) -> dict[Site, list[Floats]]:
    return {
        site: [x for terms, x in zip(traced.terms, arrays, strict=True) if terms.site == site] for site in traced.sites
    }


def _after(portion: Portion, terms: Floats, padding: Floats) -> Portion | None:
    axes = [axis for axis, (whole, first) in enumerate(zip(terms.shape, padding.shape, strict=False)) if whole > first]
    if len(axes) != 1 or terms.ndim != padding.ndim:
        return None
    corner = terms[tuple(map(slice, padding.shape))]
    if corner.shape != padding.shape or not np.allclose(corner, padding, rtol=1e-9, atol=0, equal_nan=True):
        return None
    return portion._replace(axis=axes[0], rows=[np.arange(padding.shape[axes[0]], terms.shape[axes[0]])])
