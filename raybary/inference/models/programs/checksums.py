"""Checksums of a program at a test point, by which programs on other data are compared."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.inference.models.programs.program import Program, Role, Shape

_SCALES = (0.3, 0.01, 1e-4, 1e-7, 1, 2, 2, 2, 5, 5, 5, 10, 10)  # of the points that are tried as a start
_TAME = 25.0  # a larger term may be flat, as a probability is that has rounded to 1


class Checksum(NamedTuple):
    """Stands for an array, without giving away the data behind it."""

    shape: Shape
    total: float

    @classmethod
    def of(cls, values: Floats) -> "Checksum":
        return cls(
            values.shape, float(np.nan_to_num(values.ravel(), posinf=1, neginf=1) @ (2 + np.cos(range(values.size))))
        )


def start_of(program: Program) -> Floats:
    """A point with no special values, at which every term is finite and, if it can be, tame."""
    rng, best = np.random.default_rng(0), None
    for scale in _SCALES:
        if best and scale >= 1:
            break
        point = scale * rng.uniform(0.2, 1, program.coordinates.size) * rng.choice([-1, 1], program.coordinates.size)
        terms = program.terms(point[None])[0]
        if np.isfinite(largest := np.abs(terms).max()) and (not best or largest < best[0] / 2):
            best = (largest, point)
        if best and best[0] < _TAME:
            break
    if best is None:
        (_, name), at = next((site, at) for site, at in program.sites.items() if not np.isfinite(terms[at]).all())
        bad = np.argwhere(np.atleast_1d(~np.isfinite(terms[at])))
        raise InputError(
            f"The log density of {name!r} is not finite at any point that was tried, in {len(bad):,} of its "
            f"{at.size:,} elements. The first is number {bad[0, 0]}, counted from 0. Look for missing values in the "
            "data, and for values that its distribution cannot take."
        )
    return best[1]


def numbers_of(program: Program, point: Floats) -> dict[str, Floats]:
    return {name: point[at.ravel()] for name, at in program.coordinates.items()}


def checksums_of(program: Program, numbers: Mapping[str, Floats]) -> dict[object, Checksum]:
    """Of each site's terms, by (role, name), and of each variable, by name."""
    point = program.point_of(numbers)[None]
    terms, values = program.terms(point)[0], program.values(point, list(program.variables))
    sites = {site: Checksum.of(terms[at]) for site, at in program.sites.items()}
    return sites | {name: Checksum.of(value[0]) for name, value in values.items()}


def prior_factors(checksums: Sequence[Mapping[object, Checksum]]) -> list[object]:
    """The observed sites that are the same for every set of rows. They are factors of the prior."""
    observed = [key for key in checksums[0] if isinstance(key, tuple) and key[0] is Role.OBSERVED] if checksums else []
    factors: list[object] = [site for site in observed if same_in_all(checksums, site)]
    return factors if len(factors) < len(observed) else []


def same_in_all(checksums: Sequence[Mapping[object, Checksum]], key: object) -> bool:
    if not all(key in one for one in checksums):
        return False
    shapes, totals = zip(*(one[key] for one in checksums), strict=True)
    return len(set(shapes)) == 1 and bool(np.allclose(totals, totals[0], rtol=1e-9, atol=1e-12))
