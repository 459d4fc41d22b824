"""One round: from a measure and a request to the moments of its cells."""

from dataclasses import replace

import numpy as np

from raybary.common.arrays import Floats
from raybary.optimal_transport import ascent
from raybary.optimal_transport.ascent import Cloud, Previous
from raybary.optimal_transport.balance.cells import balance, separation
from raybary.optimal_transport.balance.centred import Centred, Stream
from raybary.optimal_transport.balance.grids import integrated, worth_integrating
from raybary.optimal_transport.balance.messages import Moments, Request


def answer(measure: Centred, request: Request, previous: Previous | None, rng: Stream, threads: int) -> Moments:
    """The same arguments give the same bits, whatever the number of `threads`."""
    if request.stage == "full" and request.ascent == "momentum":
        return _with_momentum(measure, request, previous, rng, threads)
    if measure.picture is not None and worth_integrating(measure.picture, request):
        return integrated(measure, measure.picture, request, previous, rng, threads)
    few = ascent.coarse_count(len(request.points), bool(previous and previous.gaps))
    if isinstance(measure.source, Cloud):
        batch = measure.source.thinned(few) if request.coarse else measure.source
    else:
        batch = measure.draw(rng(), few if request.coarse else request.batch)
    if request.stage in ("probing", "clustering"):
        return _unbalanced(batch, request, previous, threads)
    fresh = not isinstance(measure.source, Cloud)
    rough = request.coarse or (fresh and request.ascent != "exact" and request.stage != "learning")
    tied = fresh and Cloud.of(batch.points[:256]).may_repeat()  # a few atoms are far less work than their draws
    moments, _ = balance(batch.merged()[0] if tied else batch, measure.mean, request, previous, threads, rough=rough)
    if request.stage != "final" or not fresh:
        return moments
    return _without_bias(moments, [batch, measure.draw(rng(), request.batch)], measure.mean, request, threads)


def _unbalanced(batch: Cloud, request: Request, previous: Previous | None, threads: int) -> Moments:
    """The cells' masses with no balance constraint: in a probe, or as the k-means solution."""
    ascent.compile_kernels()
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
    ascent.compile_kernels()
    cells, draw = request.cells, lambda: measure.draw(rng(), request.batch)
    start = ascent.starting_potentials(draw(), cells, previous, threads)
    potentials, masses, centroids, cost, balanced = ascent.ascend_with_momentum(draw, cells, start, threads)
    distance = cost + separation(request.centre - measure.mean, cells.mean, masses @ centroids)
    return Moments(masses, centroids, potentials, centroids[:0], cost, distance, error=0.0, balanced=balanced)


def _without_bias(moments: Moments, batches: list[Cloud], mean: Floats, request: Request, threads: int) -> Moments:
    """Estimate W2² to the distribution, from the batch that the potentials were fitted on and from another.

    The dual is too high on the first by about as much as it is too low on the second, so take their mean.
    """
    cells, shift = request.cells, request.centre - mean
    duals = [ascent.c_transform(batch, cells, moments.potentials, threads) for batch in batches]
    cost = float(np.mean([dual.dual for dual in duals]))
    distance = cost + separation(shift, cells.mean, (batches[0].mean + batches[1].mean) / 2)
    terms = np.concatenate([dual.choices.powers - 2 * dual.samples.points @ shift for dual in duals])
    unit = np.abs(terms).max() or 1.0  # the terms are squares already
    error = float(unit * (terms / unit).std(ddof=1) / len(terms) ** 0.5)
    return replace(moments, cost=cost, distance=max(distance, 0.0), error=error)
