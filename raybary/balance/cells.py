"""The ascent of one round: from a measure and a request to the moments of balanced cells."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from raybary import ascent
from raybary.arrays import Floats, Integers
from raybary.ascent import Ascended, Cloud, Picture, Previous
from raybary.ascent.plan import Plan
from raybary.balance.centred import Centred
from raybary.balance.messages import Moments, Request

Stream = Callable[[], np.random.Generator]  # made on first use: it costs as much as a small ascent
_STEPS, _DRAWS_PER_CELL = 12, 16
_NEAR = 0.05  # an imbalance that will do once the draws have set the balance across gaps


def answer(measure: Centred, request: Request, previous: Previous | None, rng: Stream, threads: int) -> Moments:
    """The same arguments give the same bits, whatever the number of `threads`."""
    if request.stage == "full" and request.ascent == "momentum":
        return _with_momentum(measure, request, previous, rng, threads)
    if measure.picture is not None and request.stage in ("full", "final"):
        return _integrated(measure, measure.picture, request, previous, rng, threads)
    if isinstance(measure.source, Cloud):
        batch = measure.source.thinned(ascent.coarse_count(len(request.points))) if request.coarse else measure.source
    else:
        batch = measure.draw(rng(), ascent.coarse_count(len(request.points)) if request.coarse else request.batch)
    if request.stage in ("probing", "clustering"):
        return _unbalanced(batch, request, previous, threads)
    fresh = not isinstance(measure.source, Cloud)
    rough = request.coarse or (fresh and request.ascent != "exact" and request.stage != "learning")
    moments, _ = balance(batch, measure.mean, request, previous, threads, rough=rough)
    if request.stage != "final" or not fresh:
        return moments
    return _without_bias(moments, [batch, measure.draw(rng(), request.batch)], measure.mean, request, threads)


def balance(
    batch: Cloud, mean: Floats, request: Request, previous: Previous | None, threads: int, *, rough: bool
) -> tuple[Moments, Plan]:
    """Balance the cells on these draws, which are relative to `mean`: exactly, or to within the draws' noise."""
    ascent.compile_kernels()
    cells = Cloud.of(request.points, request.amounts)
    potentials, plan, gaps = _ascend(batch, cells, previous, threads, ascent.ascend_roughly if rough else ascent.ascend)
    masses, centroids, cost = ascent.cell_moments(batch.points, cells.points, plan)
    splitting = request.stage in ("splitting", "learning")
    axes = ascent.principal_axes(batch.points, plan, masses, centroids) if splitting else centroids[:0]
    distance = cost + _separation(request.centre - mean, cells.mean, batch.mean)
    return Moments(masses, centroids, potentials, axes, cost, distance, error=0.0, balanced=True, gaps=gaps), plan


def _ascend(
    batch: Cloud, cells: Cloud, previous: Previous | None, threads: int, ascend: Callable[..., Ascended]
) -> Ascended:
    distinct, group = _distinct(cells)
    start = ascent.starting_potentials(batch, distinct, previous, threads)
    found = ascend(batch, distinct, start, threads, bool(previous and previous.gaps))
    if distinct is cells:
        return found
    plan = ascent.share_out(found.plan, group, cells.masses / distinct.masses[group])
    return Ascended(found.potentials[group], plan, found.gaps)


def _distinct(cells: Cloud) -> tuple[Cloud, Integers]:
    """Equal points tie for every sample, so they ascend as one."""
    if cells.may_repeat() and len((merged := cells.merged())[0]) < len(cells):
        return merged
    return cells, np.arange(len(cells))


def _integrated(
    measure: Centred, picture: Picture, request: Request, previous: Previous | None, rng: Stream, threads: int
) -> Moments:
    """A grid needs draws only to start from, and where Newton's method fails at a gap."""
    ascent.compile_kernels()
    (distinct, group), gaps = _distinct(cells := Cloud.of(request.points, request.amounts)), False
    found = None
    if len(measure.mean) == 1:
        found = ascent.ascend_on_line(picture.masses[:, 0], picture.corner[0], picture.sides[0], distinct)
    elif previous:
        start = ascent.moved_potentials(distinct, previous, threads, slight=False)
        found = ascent.ascend_on_picture(picture, distinct, start, _STEPS, threads)
    if found is None or not found.balanced:
        batch = measure.draw(rng(), _DRAWS_PER_CELL * len(cells) + 1024)
        start = found.potentials if found else ascent.starting_potentials(batch, distinct, None, threads)
        start, _, gaps = ascent.ascend_roughly(batch, distinct, start, threads)
        found = ascent.ascend_on_picture(picture, distinct, start, _STEPS, threads)
        errors = found.masses / distinct.masses - 1
        found = found._replace(balanced=bool(distinct.masses @ errors**2 < _NEAR**2))
    masses, centroids = found.masses[group] * cells.masses / distinct.masses[group], found.centroids[group]
    distance = found.cost + _separation(request.centre - measure.mean, cells.mean, 0 * measure.mean)
    return Moments(
        masses, centroids, found.potentials[group], centroids[:0], found.cost, distance, 0.0, found.balanced, gaps
    )


def _unbalanced(batch: Cloud, request: Request, previous: Previous | None, threads: int) -> Moments:
    """The masses that the cells take when they are free to: under tilted potentials, or as the k-means solution."""
    ascent.compile_kernels()
    if previous and request.tilt is not None:
        state = ascent.c_transform(batch, Cloud.of(request.points), previous.potentials - request.tilt, threads)
        potentials, centroids = previous.potentials, previous.centroids
    else:
        state = ascent.cluster(batch, len(request.points), request.points if request.points.any() else None, threads)
        potentials, centroids = state.potentials, ascent.cell_moments(batch.points, state.cells.points, state.plan())[1]
    return Moments(state.masses, centroids, potentials, centroids[:0], state.dual, state.dual, 0.0, balanced=True)


def _with_momentum(measure: Centred, request: Request, previous: Previous | None, rng: Stream, threads: int) -> Moments:
    """The paper's own ascent, with a fresh batch for each step."""
    ascent.compile_kernels()
    cells, draw = Cloud.of(request.points, request.amounts), lambda: measure.draw(rng(), request.batch)
    start = ascent.starting_potentials(draw(), cells, previous, threads)
    potentials, masses, centroids, cost, balanced = ascent.ascend_with_momentum(draw, cells, start, threads)
    distance = cost + _separation(request.centre - measure.mean, cells.mean, masses @ centroids)
    return Moments(masses, centroids, potentials, centroids[:0], cost, distance, error=0.0, balanced=balanced)


def _without_bias(moments: Moments, batches: list[Cloud], mean: Floats, request: Request, threads: int) -> Moments:
    """Estimate W2² to the distribution, from the batch that the potentials were fitted on and from another.

    The dual is too high on the first by about as much as it is too low on the second, so take their mean.
    """
    cells, shift = Cloud.of(request.points, request.amounts), request.centre - mean
    duals = [ascent.c_transform(batch, cells, moments.potentials, threads) for batch in batches]
    cost = float(np.mean([dual.dual for dual in duals]))
    distance = cost + _separation(shift, cells.mean, (batches[0].mean + batches[1].mean) / 2)
    terms = np.concatenate([dual.choices.powers - 2 * dual.samples.points @ shift for dual in duals])
    unit = np.abs(terms).max() or 1.0  # the terms are squares already
    error = float(unit * (terms / unit).std(ddof=1) / len(terms) ** 0.5)
    return replace(moments, cost=cost, distance=max(distance, 0.0), error=error)


def _separation(shift: Floats, points_mean: Floats, batch_mean: Floats) -> float:
    """What W2² gains when the points move by `shift` against the draws. The plan stays the same."""
    return float(shift @ (shift + 2 * (points_mean - batch_mean)))
