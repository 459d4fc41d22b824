"""The page of a plain barycenter, a super sample or a stipple."""

import base64
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from raybary.arrays import Floats
from raybary.report.axes import Axis, axis_for, to_scale
from raybary.report.charts import (
    Chart,
    Layer,
    convergence_charts,
    density_chart,
    pair_charts,
    paired_columns,
    scatter_chart,
    thinned,
)
from raybary.report.stipple import stipple_png
from raybary.report.templating import render
from raybary.report.text import shortened
from raybary.solver import Solution

MOST_POINTS = 10_000
MOST_PAIRED_POINTS = 1000  # of the result, and again of all the inputs together
PLANE = (440, 400)


def barycenter_page(
    solution: Solution,
    names: Sequence[str],
    labels: Sequence[str],
    previews: Sequence[Floats],
    settings: Mapping[str, Any],
) -> str:
    """A self-contained HTML page. `previews` holds some draws of the first inputs."""
    points, canvas = solution.points, settings.get("canvas")  # only a stipple has a canvas
    inputs = [Layer(draws, f"input c{index}", shortened(labels[index], 40)) for index, draws in enumerate(previews)]
    if canvas is None:
        view = _view(points, names, inputs)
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
        convergence=convergence_charts(solution.history),
        settings=settings,
    )


def _view(points: Floats, names: Sequence[str], inputs: list[Layer]) -> dict[str, Any]:
    """The plots that suit the dimension, and how many of the points they draw."""
    if len(names) == 1:
        return {"panels": _line(points, names, inputs), "drawn": len(points)}
    if len(names) == 2:
        result = Layer(thinned(points, MOST_POINTS), "result")
        panels = {"Among the inputs": _plane([*inputs, result], names), "Alone": _plane([result], names)}
        return {"panels": panels, "drawn": len(result.values)}
    result = Layer(thinned(points, MOST_PAIRED_POINTS), "result")
    inputs = [layer._replace(values=thinned(layer.values, MOST_PAIRED_POINTS // len(inputs))) for layer in inputs]
    columns = paired_columns(np.vstack([layer.values for layer in (*inputs, result)])) or [0]
    axes = {column: _axis([*inputs, result], column, names) for column in columns}
    return {"pairs": pair_charts(inputs, result, axes), "drawn": len(result.values)}


def _axis(layers: list[Layer], column: int, names: Sequence[str]) -> Axis:
    """The result is the last layer, and leads: the barycenter of integers need not be integers."""
    return axis_for([layer.values[:, column] for layer in reversed(layers)], names[column])


def _line(points: Floats, names: Sequence[str], inputs: list[Layer]) -> dict[str, Chart]:
    result = Layer(points, "result")
    axis = _axis([*inputs, result], 0, names)
    chart = density_chart([layer.columns(0) for layer in inputs], [result.columns(0)], axis, 960, 260)
    rug = axis.place(thinned(points, MOST_PAIRED_POINTS)[:, 0])
    chart.add_dots(rug, np.full(len(rug), 0.02), "result", "", 4)
    return {"Densities, with the points along the foot": chart}


def _plane(layers: list[Layer], names: Sequence[str]) -> Chart:
    x, y = to_scale(_axis(layers, 0, names), _axis(layers, 1, names), PLANE[0] / PLANE[1])
    return scatter_chart(layers, x, y, *PLANE)
