"""The page of a plain barycenter, a super sample or a stipple."""

import base64
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from raybary.common.arrays import Floats
from raybary.interface.report import charts
from raybary.interface.report.axes import Axis, axis_for, to_scale
from raybary.interface.report.charts import Chart, Layer, thinned
from raybary.interface.report.pictures import density_picture, stipple_png
from raybary.interface.report.templating import render
from raybary.interface.report.text import shortened
from raybary.measures import Frame
from raybary.optimal_transport.rasterising import rasterised
from raybary.optimal_transport.solver import Solution

MOST_POINTS = 10_000
MOST_PAIRED_POINTS = 1000  # of the result, and again of all the inputs together
MAPPED, MAPPED_POINTS = 4, 60  # inputs, and the points whose displacements are drawn
MOST_CELLS = 2**18
PLANE = (440, 400)


def barycenter_page(
    solution: Solution,
    names: Sequence[str],
    labels: Sequence[str],
    previews: Sequence[Floats],
    settings: Mapping[str, Any],
    frame: Frame | None = None,
) -> str:
    """A self-contained HTML page. `previews` holds some draws of the first inputs."""
    points, canvas = solution.points, settings.get("canvas")  # only a stipple has a canvas
    inputs = [Layer(draws, f"input c{index}", shortened(labels[index], 40)) for index, draws in enumerate(previews)]
    if canvas is None:
        result = Layer(points, "result", masses=solution.masses if np.ptp(solution.masses) else None)
        view = _view(result, names, inputs)
        if len(labels) > 1:
            view["maps"] = _maps(solution, names, inputs)
        if frame and len(names) > 1:
            coarser = max(math.prod(frame.shape) / MOST_CELLS, 1) ** (1 / len(names))
            shape = tuple(math.ceil(length / coarser) for length in frame.shape)
            grid = rasterised(points, solution.masses, frame._replace(shape=shape)).reshape(*shape[:2], -1).sum(axis=2)
            view["density"] = base64.b64encode(density_picture(grid.T if frame.picture else grid, ".png")).decode()
    else:
        view = {"stipple": base64.b64encode(stipple_png(points, canvas)).decode()}
    return render(
        "barycenter.html",
        size=len(points),
        names=names,
        **vars(solution),
        inputs=list(zip(labels, settings["weights"], solution.distances, strict=True)),
        farthest=max(solution.distances),
        previewed=len(inputs) if canvas is None else 0,
        view=view,
        convergence=charts.convergence_charts(solution.history),
        settings=settings,
    )


def _view(whole: Layer, names: Sequence[str], inputs: list[Layer]) -> dict[str, Any]:
    """The plots that suit the dimension, and how many of the points they draw."""
    if len(names) == 1:
        axis = _axis([*inputs, whole], 0, names)
        chart = charts.density_chart([layer.columns(0) for layer in inputs], [whole.columns(0)], axis, 960, 260)
        rug = axis.place(thinned(whole.values, MOST_PAIRED_POINTS)[:, 0])
        chart.add_dots(rug, np.full(len(rug), 0.02), "result", "", 4)
        return {"panels": {"Densities, with the points along the foot": chart}, "drawn": len(whole.values)}
    if len(names) == 2:
        result = whole.thinned(MOST_POINTS)
        panels = {"Among the inputs": _plane([*inputs, result], names), "Alone": _plane([result], names)}
        return {"panels": panels, "drawn": len(result.values)}
    result = whole.thinned(MOST_PAIRED_POINTS)
    inputs = [layer.thinned(MOST_PAIRED_POINTS // len(inputs)) for layer in inputs]
    columns = charts.paired_columns(np.vstack([layer.values for layer in (*inputs, result)])) or [0]
    axes = {column: _axis([*inputs, result], column, names) for column in columns}
    return {"pairs": charts.pair_charts(inputs, result, axes), "drawn": len(result.values)}


def _maps(solution: Solution, names: Sequence[str], inputs: list[Layer]) -> dict[str, Chart]:
    """In 1-D, each map's graph. Otherwise segments from some centroids to their points, in the first two columns."""
    points, pairs = thinned(solution.points, MAPPED_POINTS), zip(inputs[:MAPPED], solution.centroids, strict=False)
    layers = [layer._replace(values=thinned(centroids, MAPPED_POINTS)) for layer, centroids in pairs]
    if len(names) > 1:
        chart = _plane([layer.columns(0, 1) for layer in (*layers, Layer(points, "result"))], names)
        assert chart.y is not None
        for layer in layers:
            ends = np.stack((layer.values, points), axis=1)
            chart.add_segments(chart.x.place(ends[..., 0]), chart.y.place(ends[..., 1]), layer.style, layer.label)
        return {"From some cells to their points": chart}
    x = axis_for([layer.values[:, 0] for layer in layers], "in an input")
    y = axis_for([points[:, 0]], "in the barycenter")
    chart = Chart(*PLANE, x, y)
    for layer in layers:
        across, up = x.place(np.sort(layer.values[:, 0])), y.place(np.sort(points[:, 0]))
        if (inside := charts.in_view(across, up)).any():
            chart.add_line(across[inside], up[inside], f"way {layer.style}", layer.label)
    return {"Where a value goes": chart}


def _axis(layers: list[Layer], column: int, names: Sequence[str]) -> Axis:
    """The last layer, the result, decides if the axis is discrete: a barycenter of integers need not be integers."""
    return axis_for([layer.values[:, column] for layer in reversed(layers)], names[column])


def _plane(layers: list[Layer], names: Sequence[str]) -> Chart:
    x, y = to_scale(_axis(layers, 0, names), _axis(layers, 1, names), PLANE[0] / PLANE[1])
    return charts.scatter_chart(layers, x, y, *PLANE)
