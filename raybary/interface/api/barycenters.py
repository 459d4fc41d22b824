"""The public functions that return a `Barycenter`."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike

from raybary.common.arrays import Floats
from raybary.common.checks import names_in, one_of, point_count, whole_number
from raybary.common.limits import MAX_DRAWS
from raybary.common.options import RunOptions
from raybary.errors import InputError
from raybary.interface import report
from raybary.interface.api import inputs
from raybary.interface.api.arguments import measure_weights, point_masses, with_run_options
from raybary.interface.api.inputs import label_of, labelled
from raybary.interface.api.run import Run
from raybary.interface.results import Barycenter
from raybary.measures import Image, Table
from raybary.optimal_transport import rasterising, solver
from raybary.optimal_transport.balance.messages import Ascent
from raybary.owners.loading import fingerprint
from raybary.storage.formats import AsPoints, read_image

Strategy = Literal["global", "local"]
_PREVIEWS = 12
_DRAWS_PER_DOT = 48  # release 0.1 recorded this batch, and a finished run is identified by its settings


class _DefaultSize(int):
    """A sentinel: the default 1000, distinguishable from a 1000 that the caller passed."""


_DEFAULT_SIZE = _DefaultSize(1000)


@dataclass(frozen=True)
class _Settings:
    size: int
    weights: list[float]
    ascent: Ascent
    batch: int | None
    init: str | None
    """The fingerprint of the starting points."""
    fixed: int
    canvas: tuple[int, ...] | None = None  # a stipple's (width, height), which is what marks a result as a stipple
    columns: tuple[str, ...] | None = None
    masses: str = "equal"
    """Or "free", or the fingerprint of the given masses."""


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
    return _solve(sources, size, run, weights, ascent, batch, start, columns=columns, masses=given, free=free)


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
        result: The barycenter so far. Its weights, its ascent and its columns carry over. Free masses stay free.
            Otherwise the old ones keep their proportions, and each new point gets the mean mass.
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
    if "canvas" in settings:
        sources = [(label, _image(source, label, run)) for label, source in sources]
    weights = settings["weights"] if len(set(settings["weights"])) > 1 else None
    batch = settings["batch"] and -(-settings["batch"] * size // old)
    masses = None if result._unequal is None else np.append(result.masses * old, np.ones(count)) / size
    free = settings.get("masses") == "free"
    start = inputs.table_of(result, solver.with_new_points(result.points, count, run["seed"]), "the result")
    ascent, columns = settings["ascent"], settings.get("columns")
    return _solve(sources, size, run, weights, ascent, batch, start, fixed, columns, masses, free)


@with_run_options
def supersample(
    measure: Any, size: int, *, columns: Sequence[str] | None = None, **run: Unpack[RunOptions]
) -> Barycenter:
    """Find the `size` points of equal mass that are nearest to one measure in W2².

    Of a sampler they are super samples, far more even than independent draws. Of a data set they are a coreset.

    Args:
        measure: Any one measure that `barycenter` takes.
        size: How many points.
        columns: The names of the columns that are coordinates. By default all are, but for `weight`.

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
    return _solve([(label_of(measure, "measure"), measure)], point_count("size", size), run, columns=columns)


@with_run_options
def stipple(image: Any, size: int, **run: Unpack[RunOptions]) -> Barycenter:
    """Draw an image with `size` dots of blue noise, densest where it is darkest.

    The points are (x, y) in pixels, from the top left corner. `export` draws them as SVG or PNG.

    Args:
        image: A path or URI, a Pillow image, or a (height, width) or (height, width, channels) array.
        size: How many dots.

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
    size, label = point_count("size", size), label_of(image, "image")
    return _solve([(label, _image(image, label, run))], size, run, batch=max(_DRAWS_PER_DOT * size, 2**14))


def _rounding_warnings(solution: solver.Solution) -> Iterator[str]:
    """Rounding error in power distances grows with the squared extent. An objective of about zero is still right."""
    squared_extent = float(np.ptp(solution.points, axis=0).max()) ** 2
    if solution.points.shape[1] > 1 and 1e-26 * squared_extent < solution.objective < 1e-14 * squared_extent:
        yield (
            "The points spread over 10 million times further than they lie from the inputs, so rounding may have "
            "spoiled the cells, and the objective may be too high. Bring the columns to similar scales, or solve "
            "far-apart groups separately."
        )


def _image(source: Any, label: str, run: RunOptions) -> Image:
    return Image(read_image(source, run["storage_options"]), label)


def _solve(
    measures: Sequence[tuple[str, Any]],
    size: int,
    options: RunOptions,
    weights: ArrayLike | None = None,
    ascent: Ascent = "auto",
    batch: int | None = None,
    start: Table | None = None,
    fixed: int = 0,
    columns: Any = None,
    masses: Floats | None = None,
    free: bool = False,
) -> Barycenter:
    labels = [label for label, _ in measures]
    weights, ascent = measure_weights(weights, labels), one_of("ascent", ascent, Ascent)
    batch = None if batch is None else whole_number("batch", batch, max(size, 2), MAX_DRAWS)
    canvas = image.masses.shape if isinstance(image := measures[0][1], Image) else None
    columns, masses = names_in("columns", columns), masses if masses is not None and np.ptp(masses) else None
    kind = "free" if free else "equal" if masses is None else fingerprint(Table("masses", masses[:, None]))
    init = fingerprint(start) if start else None
    settings = _Settings(size, weights.tolist(), ascent, batch, init, fixed, canvas, columns, kind)
    assignments = inputs.assign(measures, options, AsPoints(columns))

    with Run(Barycenter, settings, options) as run:
        run.read(assignments)
        if stored := run.finished():
            return stored
        described = [inputs.outline(start), *run.owners.descriptions] if start else run.owners.descriptions
        names, transforms = inputs.common_columns(described)
        choices = {"ascent": ascent, "batch": batch, "init": start and start.values, "fixed": fixed}
        by_measure = dict(enumerate(transforms[-len(labels) :]))
        solution = run.solve(by_measure, size, weights, masses=masses, free=free, **choices)
        warnings = [*inputs.notes_of(described), *solution.warnings, *_rounding_warnings(solution)]
        solution = replace(solution, warnings=list(dict.fromkeys(warnings)))
        frame = rasterising.common_frame([measure.frame for measure in run.owners.descriptions if measure.frame])
        previews = run.owners.previews(_PREVIEWS)
        page = partial(report.barycenter_page, solution, names, labels, previews, run.settings, frame)
        fields = {name: value for name, value in vars(solution).items() if name != "centroids"}
        origin = run.origin(page)
        return run.store(Barycenter(**fields, names=names, _centroids=solution.centroids, _frame=frame, _origin=origin))
