"""A round on a histogram or a picture. It is integrated over the cells, so the round has no noise."""

from raybary.optimal_transport import ascent
from raybary.optimal_transport.ascent import Hints, Picture, Previous
from raybary.optimal_transport.balance.cells import distinct_cells, separation
from raybary.optimal_transport.balance.centred import Centred, Stream
from raybary.optimal_transport.balance.messages import Moments, Request

_STEPS, _DRAWS_PER_CELL = 12, 16
_EXTRA_DRAWS = 1024  # so that even a few cells get enough draws for Newton's method
_NEAR = 0.05  # an imbalance that will do once the draws have set the balance across gaps


def worth_integrating(picture: Picture, request: Request) -> bool:
    """Cells that are about to be split make do with draws, as long as those are fewer than the pixels."""
    if request.stage == "splitting":
        return len(picture.sides) == 2 and _DRAWS_PER_CELL * len(request.points) > max(picture.masses.size, 2**15)
    return request.stage in ("full", "final")


def integrated(
    measure: Centred, picture: Picture, request: Request, previous: Previous | None, rng: Stream, threads: int
) -> Moments:
    """A grid needs draws only to start from, and where Newton's method fails at a gap."""
    ascent.compile_kernels()
    (distinct, group), gaps = distinct_cells(cells := request.cells), False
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
        start, _, gaps = ascent.ascend_roughly(batch, distinct, start, hints)
        result = ascent.ascend_on_picture(picture, distinct, start, _STEPS, threads)
        errors = result.masses / distinct.masses - 1
        result = result._replace(balanced=bool(distinct.masses @ errors**2 < _NEAR**2))
    masses, centroids = result.masses[group] * cells.masses / distinct.masses[group], result.centroids[group]
    axes = centroids[:0]
    if request.stage == "splitting":
        batch = measure.draw(rng(), _DRAWS_PER_CELL // 2 * len(cells))
        state = ascent.c_transform(batch, distinct, result.potentials, threads)
        axes = ascent.principal_axes(batch.points, state.plan(), state.masses, result.centroids)[group]
    distance = result.cost + separation(request.centre - measure.mean, cells.mean, 0 * measure.mean)
    return Moments(masses, centroids, result.potentials[group], axes, result.cost, distance, 0.0, result.balanced, gaps)
