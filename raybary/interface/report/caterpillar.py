"""The caterpillar plot of a long variable: its elements' means in rising order, with their 95% intervals."""

from collections.abc import Mapping

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.interface.report.axes import Axis, axis_between
from raybary.interface.report.charts import Chart

MOST_INTERVALS = 250  # which leaves a few pixels for each
_SIZE = (960, 240)


def caterpillar_chart(summary: Mapping[str, Floats], ordered: Integers) -> Chart:
    """`ordered` has the columns by their means. Of many, evenly spaced ranks are drawn, with the first and the last."""
    ranks = np.linspace(0, len(ordered) - 1, min(len(ordered), MOST_INTERVALS)).round().astype(int)
    means = summary["mean"][ordered[ranks]]
    intervals = np.column_stack([summary[level][ordered[ranks]] for level in ("2.5%", "97.5%")])
    values = np.append(intervals, means)  # a heavy tail can put a mean outside its interval
    finite, margin = values[np.isfinite(values)], len(ordered) / 100
    x = Axis(1 - margin, len(ordered) + margin, "rank of the mean", whole=True)
    y = axis_between(*((finite.min(), finite.max()) if len(finite) else (0, 0)))
    chart, across = Chart(*_SIZE, x, y), x.place(ranks + 1.0)
    chart.add_dots(across, y.place(means), "result", "", 3.5)
    chart.add_segments(np.column_stack([across, across]), y.place(intervals), "interval", "")
    return chart
