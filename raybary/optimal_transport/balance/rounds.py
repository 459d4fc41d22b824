"""One round: from a measure and a request to the moments of its cells."""

from dataclasses import replace

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.optimal_transport import ascent
from raybary.optimal_transport.ascent import Cloud, Hints, Picture, Previous
from raybary.optimal_transport.ascent.cloud import Plan
from raybary.optimal_transport.balance.centred import Centred, Stream
from raybary.optimal_transport.balance.messages import Moments, Request, Solver

_STEPS, _DRAWS_PER_CELL = 12, 16
_EXTRA_DRAWS = 1024  # so that even a few cells get enough draws for Newton's method
_NEAR = 0.05  # an imbalance that will do once the draws have set the balance across gaps


def answer(measure: Centred, request: Request, previous: Previous | None, rng: Stream, threads: int) -> Moments:
    """The same arguments give the same bits, whatever the number of `threads`."""
    coarse = request.stage in ("rough", "splitting")
    ascent.compile_kernels(rough=coarse)
    if request.stage == "full" and request.ascent == "momentum":
        return _with_momentum(measure, request, previous, rng, threads)
    if measure.picture is not None and _worth_integrating(measure.picture, request):
        return _integrated(measure, measure.picture, request, previous, rng, threads)
    few = ascent.coarse_count(len(request.points), bool(previous and previous.gaps))
    if isinstance(measure.source, Cloud):
        batch = measure.source.thinned(few) if coarse else measure.source
    else:
        batch = measure.draw(rng(), few if coarse else request.batch)
    if request.stage in ("probing", "clustering"):
        return _unbalanced(batch, request, previous, threads)
    fresh = not isinstance(measure.source, Cloud)
    rough = coarse or (fresh and request.ascent != "exact" and request.stage != "learning")
    tied = fresh and Cloud.of(batch.points[:256]).may_repeat()  # a few atoms are far less work than their draws
    moments, _ = balance(batch.merged()[0] if tied else batch, measure.mean, request, previous, threads, rough=rough)
    if request.stage != "final" or not fresh:
        return moments
    return _without_bias(moments, [batch, measure.draw(rng(), request.batch)], measure.mean, request, threads)


def _unbalanced(batch: Cloud, request: Request, previous: Previous | None, threads: int) -> Moments:
    """The cells' masses with no balance constraint: in a probe, or as the k-means solution."""
    if previous:
        if request.tilt is None:
            state = ascent.c_transform(batch, Cloud.of(previous.centroids), 0 * previous.potentials, threads)
        else:
            state = ascent.c_transform(batch, Cloud.of(request.points), previous.potentials - request.tilt, threads)
        potentials, centroids = previous.potentials, previous.centroids
    else:
        state = ascent.cluster(batch, len(request.points), request.points if request.points.any() else None, threads)
        potentials, centroids = state.potentials, ascent.cell_moments(batch.points, state.cells.points, state.plan())[1]
    return Moments(state.masses, centroids, potentials, centroids[:0], state.dual, state.dual, 0.0, balanced=True)


def _with_momentum(measure: Centred, request: Request, previous: Previous | None, rng: Stream, threads: int) -> Moments:
    """The paper's own ascent, with a fresh batch for each step."""
    cells, draw = request.cells, lambda: measure.draw(rng(), request.batch)
    start = ascent.starting_potentials(draw(), cells, previous, threads)
    potentials, masses, centroids, cost, balanced = ascent.ascend_with_momentum(draw, cells, start, threads)
    distance = cost + _separation(request.centre - measure.mean, cells.mean, masses @ centroids)
    return Moments(masses, centroids, potentials, centroids[:0], cost, distance, error=0.0, balanced=balanced)


def _without_bias(moments: Moments, batches: list[Cloud], mean: Floats, request: Request, threads: int) -> Moments:
    """Estimate W2² to the distribution, from the batch that the potentials were fitted on and from another.

    The dual is too high on the first by about as much as it is too low on the second, so take their mean.
    """
    cells, shift = request.cells, request.centre - mean
    duals = [ascent.c_transform(batch, cells, moments.potentials, threads) for batch in batches]
    cost = float(np.mean([dual.dual for dual in duals]))
    distance = cost + _separation(shift, cells.mean, (batches[0].mean + batches[1].mean) / 2)
    terms = np.concatenate([dual.choices.powers - 2 * dual.samples.points @ shift for dual in duals])
    unit = np.abs(terms).max() or 1.0  # the terms are squares already
    error = float(unit * (terms / unit).std(ddof=1) / len(terms) ** 0.5)
    return replace(moments, cost=cost, distance=max(distance, 0.0), error=error)


def balance(
    batch: Cloud, mean: Floats, request: Request, previous: Previous | None, threads: int, *, rough: bool
) -> tuple[Moments, Plan]:
    """Balance the cells on these draws, which are relative to `mean`: exactly, or to within the draws' noise."""
    distinct, group = _distinct_cells(cells := request.cells)
    start = ascent.starting_potentials(batch, distinct, previous, threads)
    hints = Hints(threads, previous.gaps, ascent.cold_start) if previous else Hints(threads)
    potentials, plan, gaps, rough = (ascent.ascend_roughly if rough else ascent.ascend)(batch, distinct, start, hints)
    if distinct is not cells:
        potentials, plan = potentials[group], ascent.share_out(plan, group, cells.masses / distinct.masses[group])
    masses, centroids, cost = ascent.cell_moments(batch.points, cells.points, plan)
    splitting = request.stage in ("splitting", "learning")
    axes = ascent.principal_axes(batch.points, plan, masses, centroids) if splitting else centroids[:0]
    distance = cost + _separation(request.centre - mean, cells.mean, batch.mean)
    solver: Solver = "newton" if rough else "simplex" if len(plan.masses) > max(len(batch), len(cells)) else "paths"
    return Moments(masses, centroids, potentials, axes, cost, distance, 0.0, True, gaps, solver), plan


def _distinct_cells(cells: Cloud) -> tuple[Cloud, Integers]:
    """Equal points tie for every sample, so they ascend as one."""
    return cells.repeats or (cells, np.arange(len(cells)))


def _separation(shift: Floats, points_mean: Floats, batch_mean: Floats) -> float:
    """What W2² gains when the points move by `shift` against the draws. The plan stays the same."""
    return float(shift @ (shift + 2 * (points_mean - batch_mean)))


def _worth_integrating(picture: Picture, request: Request) -> bool:
    """Cells that are about to be split make do with draws, as long as those are fewer than the pixels."""
    if request.stage == "splitting":
        return len(picture.sides) == 2 and _DRAWS_PER_CELL * len(request.points) > max(picture.masses.size, 2**15)
    return request.stage in ("full", "final")


def _integrated(
    measure: Centred, picture: Picture, request: Request, previous: Previous | None, rng: Stream, threads: int
) -> Moments:
    """A grid is integrated with no noise. It needs draws only to start, and where Newton's method fails at a gap."""
    (distinct, group), gaps = _distinct_cells(cells := request.cells), False
    result = None
    if len(measure.mean) == 1:
        result = ascent.ascend_on_line(picture.masses[:, 0], picture.corner[0], picture.sides[0], distinct)
    elif previous:
        start = ascent.moved_potentials(distinct, previous, threads, drift=True, clamp=previous.gaps)
        result = ascent.ascend_on_picture(picture, distinct, start, _STEPS, threads)
    if result is None or not result.balanced:
        batch = measure.draw(rng(), _DRAWS_PER_CELL * len(cells) + _EXTRA_DRAWS)
        start = result.potentials if result else ascent.starting_potentials(batch, distinct, None, threads)
        hints = Hints(threads, restart=ascent.cold_start if result else None)
        start, _, gaps, _ = ascent.ascend_roughly(batch, distinct, start, hints)
        result = ascent.ascend_on_picture(picture, distinct, start, _STEPS, threads)
        errors = result.masses / distinct.masses - 1
        result = result._replace(balanced=bool(distinct.masses @ errors**2 < _NEAR**2))
    masses, centroids = result.masses[group] * cells.masses / distinct.masses[group], result.centroids[group]
    axes = centroids[:0]
    if request.stage == "splitting":
        batch = measure.draw(rng(), _DRAWS_PER_CELL // 2 * len(cells))
        state = ascent.c_transform(batch, distinct, result.potentials, threads)
        axes = ascent.principal_axes(batch.points, state.plan(), state.masses, result.centroids)[group]
    distance = result.cost + _separation(request.centre - measure.mean, cells.mean, 0 * measure.mean)
    return Moments(masses, centroids, result.potentials[group], axes, result.cost, distance, 0.0, result.balanced, gaps)
