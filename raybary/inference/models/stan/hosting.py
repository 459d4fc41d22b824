"""In the driver: getting each owner its part of a Stan program."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.errors import InputError
from raybary.inference.models.data import Share, random_split
from raybary.inference.models.part import Declared, Wishes
from raybary.inference.models.stan import refusals
from raybary.inference.models.stan.cutting import TEST_POINTS, checked, cut_up
from raybary.inference.models.stan.data import Sizes, StanData, fingerprints, row_sizes, typed
from raybary.inference.models.stan.density import Density
from raybary.inference.models.stan.engine import Values
from raybary.inference.models.stan.freezing import Splittable, with_summaries_first
from raybary.inference.models.stan.outputs import Outputs, declared
from raybary.inference.models.stan.part import StanPart
from raybary.inference.models.stan.syntax import Syntax
from raybary.owners.calls import bind
from raybary.owners.owner import Owner
from raybary.owners.parcels import distribute
from raybary.owners.pool import Held, Owners

Hosted = tuple[Held[StanPart], Declared]


class Survey(NamedTuple):
    """All that the driver learns of one part's data."""

    integers: Values
    fingerprints: dict[str, str]
    points: Floats
    """Where its density is finite."""


def parts_of_one_set(syntax: Syntax, owners: Owners, shares: Sequence[Share], wishes: Wishes) -> Hosted:
    make = partial(_split_at_random, syntax, shares[0], len(shares), wishes)
    summary, parcels = distribute(owners, make, remote=shares[0].remote)
    return owners.hold([parcel.open for parcel in parcels]), summary


def parts_as_given(syntax: Syntax, owners: Owners, shares: Sequence[Share], wishes: Wishes) -> Hosted:
    """Each stays with its owner, unless the program computes something from all the rows."""
    sizes, row_variables, surveys = common_rows(syntax, owners, shares)
    analysed = with_summaries_first(syntax)
    outputs = Outputs.of(analysed, dependents := analysed.dependents(row_variables, "transformed data"))
    if dependents != row_variables or outputs.need_all_rows:
        make = partial(_split_as_given, syntax, shares, sizes, wishes)
        summary, parcels = distribute(owners, make, remote=any(share.remote for share in shares))
        return owners.hold([parcel.open for parcel in parcels]), summary

    parts = owners.hold([partial(_own_part, syntax, one, sizes, outputs.shown, not j) for j, one in enumerate(shares)])
    points = np.vstack([survey.points for survey in surveys[:20]])
    points = points[np.isfinite(parts.sum(StanPart.gradient, points, 1)).all(axis=1)][:TEST_POINTS]
    if not len(points):
        raise InputError(
            "No starting point is possible in all the parts. Give the parameters the bounds that they need."
        )
    parts.all(StanPart.verify, points)
    _refuse_other_priors(parts, points, sizes)
    return parts, parts.each([partial(declared, outputs, points[0], len(shares), wishes)])[0]


def _refuse_other_priors(parts: Held[StanPart], points: Floats, sizes: Sizes) -> None:
    """A prior may use a column that is constant within each part, which no part could notice alone."""
    totals, likelihoods = (np.array(parts.all(StanPart.gradient, points, power))[..., 1:] for power in (1, 0))
    priors = totals - likelihoods
    if np.any(np.ptp(priors, axis=0) > 1e-7 * (1 + abs(priors[0])) + 1e-12 * abs(totals).max(axis=0)):
        raise refusals.not_a_sum(sizes)


def common_rows(syntax: Syntax, owners: Owners, shares: Sequence[Share]) -> tuple[Sizes, set[str], list[Survey]]:
    """What counts the rows, and the variables that have them. The parts must agree in all else."""
    surveys = owners.call({j: bind(Owner.make, partial(_survey, syntax, share)) for j, share in enumerate(shares)})
    refusal = None
    for sizes in row_sizes(syntax, [survey.integers for survey in surveys]):
        row_variables = {*sizes, *(one.name for one in syntax.declarations("data") if {*sizes} & {*one.sizes})}
        differences = [
            refusals.differs(name, shares[0].label, share.label)
            for share, survey in zip(shares, surveys, strict=True)
            for name, first in surveys[0].fingerprints.items()
            if name not in row_variables and survey.fingerprints[name] != first
        ]
        for share, survey in zip(shares, surveys, strict=True):
            if not differences and not survey.integers[sizes[0]]:
                raise InputError(f"{share.label} has no rows. Leave it out.")
        if not differences:
            return sizes, row_variables, surveys
        refusal = refusal or differences[0]
    raise refusal or refusals.no_rows(len(shares))


def read(syntax: Syntax, share: Share) -> Values:
    return typed(syntax, share.read().value, share.label)


def _survey(syntax: Syntax, share: Share) -> Survey:
    points = checked(syntax, values := read(syntax, share), share.label)[1]
    return Survey({name: value for name, value in values.items() if not value.ndim}, fingerprints(values), points)


def _own_part(syntax: Syntax, share: Share, sizes: Sizes, shown: Sequence[str], first: bool) -> StanPart:
    density = Density(Splittable.as_written(syntax, read(syntax, share), sizes))
    return StanPart(density, [name for name in shown if name in density.engine.layout], first)


def _split_at_random(syntax: Syntax, share: Share, count: int, wishes: Wishes) -> tuple[Declared, list[StanPart]]:
    label, seed = share.cut or (share.label, 0)
    values = read(syntax, share._replace(label=label))
    splits = {
        sizes: random_split(np.arange(rows), count, seed)
        for sizes in row_sizes(with_summaries_first(syntax), [values])
        if (rows := int(values[sizes[0]])) >= count
    }
    return cut_up(syntax, values, label, splits, count, wishes)


def _split_as_given(
    syntax: Syntax, shares: Sequence[Share], sizes: Sizes, wishes: Wishes
) -> tuple[Declared, list[StanPart]]:
    first, *others = (StanData.of(syntax.declarations("data"), read(syntax, share), sizes) for share in shares)
    ends = np.cumsum([one.rows for one in (first, *others)])
    split: Sequence[Integers] = np.split(np.arange(ends[-1]), ends[:-1])
    return cut_up(syntax, first.joined(others).values, "all the parts' data", {sizes: split}, len(shares), wishes)
