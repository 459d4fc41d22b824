"""The public functions that return a `Barycenter`."""

import os
from collections.abc import Iterable, Sequence
from typing import Any, Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike

from raybary.common.checks import one_of, point_count
from raybary.common.options import Dense, RunOptions
from raybary.errors import InputError
from raybary.interface.api import inputs
from raybary.interface.api.arguments import DARK, as_points, point_masses, with_run_options
from raybary.interface.api.inputs import label_of, labelled
from raybary.interface.api.periodic import Ranges
from raybary.interface.api.solving import solve
from raybary.interface.results import Barycenter
from raybary.optimal_transport import solver
from raybary.optimal_transport.balance.messages import Ascent
from raybary.storage.formats import read_picture

Strategy = Literal["global", "local"]
_DRAWS_PER_DOT = 48  # release 0.1 recorded this batch, and a finished run is identified by its settings


class _DefaultSize(int):
    """A sentinel: the default 1000, distinguishable from a 1000 that the caller passed."""


_DEFAULT_SIZE = _DefaultSize(1000)


@with_run_options
def barycenter(
    measures: Iterable[Any] | str | os.PathLike[str],
    size: int = _DEFAULT_SIZE,
    *,
    weights: ArrayLike | None = None,
    init: Any = None,
    ascent: Ascent = "auto",
    batch: int | None = None,
    columns: Sequence[str] | None = None,
    masses: Literal["equal", "free"] | ArrayLike = "equal",
    weight_column: str | None = None,
    dense: Dense = DARK,
    periodic: Ranges | None = None,
    **run: Unpack[RunOptions],
) -> Barycenter:
    """Find `size` points that minimise the weighted mean of W2² to the measures.

    Args:
        measures: N measures of one dimension D. Each is an (n, D) or (n,) array, a table, an `Empirical`, a `Grid`,
            the path or URI of a table, a picture or a folder of chains, a sampler `f(rng, count) -> (count, D)`, a
            frozen SciPy distribution, or a `Deferred`. A pattern such as "data/*.csv" stands for every file that it
            matches. In a table, a column named `weight` holds the masses.
        size: How many points.
        weights: (N,), in any unit. By default they are equal. A measure of weight zero has no pull.
        init: (size, D) points to start from, in place of growing from one point. Their number sets the size.
        ascent: "exact" balances the cells exactly on the draws at hand, and "momentum" is the paper's stochastic
            ascent. "auto" is exact on stored draws, and takes Newton steps on a sampler's.
        batch: How many fresh draws each ascent, or each momentum step, takes. By default it grows as the points settle.
        columns: The names of the columns that are coordinates. By default all are, but for `weight`.
        masses: The points' masses: "equal", "free" to learn them, or `size` positive numbers in any unit.
        weight_column: The column that holds the masses, such as a histogram's "counts", in the tables that have it.
        dense: Which pixels of a picture are heavy: the "dark" ones, or the "light" ones.
        periodic: Columns that lie on a circle, and their ranges: {"lon": (-180, 180)}.

    Returns:
        A `Barycenter`, with the points, their objective and their W2² to each measure.

    Raises:
        InputError: An argument or an input is bad, or `out` holds another run.
        RunError: The run failed, for example because storage was lost. The same call resumes it.

    Example:
        >>> result = raybary.barycenter([[0.0, 2.0], [10.0, 14.0]], size=2)
        >>> sorted(result.points[:, 0].tolist())
        [5.0, 8.0]

    References:
        Claici, Chien and Solomon, "Stochastic Wasserstein Barycenters", ICML 2018, Algorithm 1.
    """
    size_given, size, start = size is not _DEFAULT_SIZE, point_count("size", size), None
    if init is not None:
        start = inputs.read_here(init, "init", run["storage_options"]).checked()
        if size_given and size != len(start.values):
            conflict = f"size is {size:,}, but init has {len(start.values):,} points"
            if size != _DEFAULT_SIZE:  # the first release took that one for the default, and such calls must still work
                raise InputError(f"{conflict}. Leave size out.")
            start = start.noting(f"{conflict}, and so has the result. Leave size out, or give an init of that size.")
        size = point_count("The number of points in init", len(start.values))
    given, free = point_masses(masses, size if size_given or start else None)
    if free and ascent == "momentum":
        raise InputError('Free masses need exact ascents to judge them by. Use ascent="auto".')
    sources, size = labelled(measures, "measures", run["storage_options"]), size if given is None else len(given)
    choices: dict[str, Any] = {"ascent": ascent, "batch": batch, "masses": given, "free": free, "periodic": periodic}
    return solve(sources, size, run, as_points(columns, weight_column, dense), weights=weights, start=start, **choices)


@with_run_options
def grow(
    result: Barycenter,
    measures: Iterable[Any] | str | os.PathLike[str],
    count: int,
    *,
    strategy: Strategy = "global",
    **run: Unpack[RunOptions],
) -> Barycenter:
    """Add `count` points to a barycenter. They follow the old ones in `points`.

    Args:
        result: The barycenter so far. Its weights, its ascent and how it read its inputs carry over. Free masses stay
            free. Otherwise the old ones keep their proportions, and each new point gets the mean mass.
        measures: Its measures, in the same order. For a stipple, a list of its one image.
        count: How many points to add.
        strategy: "global" lets every point move. "local" leaves the old ones exactly where they are.

    Returns:
        A new `Barycenter`, `count` points larger.

    Raises:
        InputError: An argument or an input is bad, or `out` holds another run.
        RunError: The run failed, for example because storage was lost. The same call resumes it.

    Example:
        >>> measures = [np.arange(12.0), np.arange(12.0) + 4]
        >>> small = raybary.barycenter(measures, size=2)
        >>> raybary.grow(small, measures, 4).points.shape
        (6, 1)

    References:
        Claici, Chien and Solomon, "Stochastic Wasserstein Barycenters", ICML 2018, "Global and Local Strategies".
    """
    if not isinstance(result, Barycenter):
        raise InputError(
            f"grow takes a Barycenter, not a {type(result).__name__}. Open a stored one with raybary.load."
        )
    old, settings = len(result.points), result._origin.settings
    size = point_count("The grown size", old + point_count("count", count))
    fixed = old if one_of("strategy", strategy, Strategy) == "local" else 0
    sources = labelled(measures, "measures", run["storage_options"])
    use = as_points(settings.get("columns"), settings.get("weight_column"), settings.get("dense", "dark"))
    if "canvas" in settings:
        sources = [(label, read_picture(one, label, use.dense, run["storage_options"])) for label, one in sources]
    weights = settings["weights"] if len(set(settings["weights"])) > 1 else None
    batch = settings["batch"] and -(-settings["batch"] * size // old)
    masses = None if result._unequal is None else np.append(result.masses * old, np.ones(count)) / size
    free = settings.get("masses") == "free"
    start = inputs.table_of(result, solver.with_new_points(result.points, count, run["seed"]), "the result")
    choices = {"ascent": settings["ascent"], "periodic": settings.get("periodic"), "masses": masses, "free": free}
    return solve(sources, size, run, use, weights=weights, batch=batch, start=start, fixed=fixed, **choices)


@with_run_options
def supersample(
    measure: Any,
    size: int,
    *,
    columns: Sequence[str] | None = None,
    weight_column: str | None = None,
    dense: Dense = DARK,
    periodic: Ranges | None = None,
    **run: Unpack[RunOptions],
) -> Barycenter:
    """Find the `size` points of equal mass that are nearest to one measure in W2².

    Of a sampler they are super samples, far more even than independent draws. Of a data set they are a coreset.

    Args:
        measure: Any one measure that `barycenter` takes.
        size: How many points.
        columns: The names of the columns that are coordinates. By default all are, but for `weight`.
        weight_column: The column that holds the masses, such as a histogram's "counts", in the tables that have it.
        dense: Which pixels of a picture are heavy: the "dark" ones, or the "light" ones.
        periodic: Columns that lie on a circle, and their ranges: {"lon": (-180, 180)}.

    Returns:
        The `Barycenter` of that one measure.

    Raises:
        InputError: An argument or an input is bad, or `out` holds another run.
        RunError: The run failed, for example because storage was lost. The same call resumes it.

    Example:
        >>> coreset = raybary.supersample([0.0, 2.0, 10.0, 12.0], size=2)
        >>> sorted(coreset.points[:, 0].tolist())
        [1.0, 11.0]

    References:
        Claici, Chien and Solomon, "Stochastic Wasserstein Barycenters", ICML 2018.
    """
    measures, use = [(label_of(measure, "measure"), measure)], as_points(columns, weight_column, dense)
    return solve(measures, point_count("size", size), run, use, periodic=periodic)


@with_run_options
def stipple(image: Any, size: int, *, dense: Dense = DARK, **run: Unpack[RunOptions]) -> Barycenter:
    """Draw an image with `size` dots of blue noise, densest where it is darkest.

    The points are (x, y) in pixels, from the top left corner. `export` draws them as SVG or PNG.

    Args:
        image: A path or URI, a Pillow image, or a (height, width) or (height, width, channels) array.
        size: How many dots.
        dense: Where the dots go: to the "dark" pixels, or to the "light" ones.

    Returns:
        A `Barycenter` whose points are the dots.

    Raises:
        InputError: An argument or an input is bad, or `out` holds another run.
        RunError: The run failed, for example because storage was lost. The same call resumes it.

    Example:
        >>> image = np.ones((10, 20))
        >>> image[:, :5] = 0  # black on the left
        >>> dots = raybary.stipple(image, size=8)
        >>> dots.names, bool(dots.points[:, 0].max() < 5)
        (['x', 'y'], True)

    References:
        Claici, Chien and Solomon, "Stochastic Wasserstein Barycenters", ICML 2018, "Blue Noise".
    """
    size, label, use = point_count("size", size), label_of(image, "image"), as_points(None, None, dense)
    picture = read_picture(image, label, use.dense, run["storage_options"])
    return solve([(label, picture)], size, run, use, batch=max(_DRAWS_PER_DOT * size, 2**14))
