"""The page of a combined posterior."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from raybary.common.arrays import Floats
from raybary.common.options import Round
from raybary.interface.report.axes import axis_for, spans_decades
from raybary.interface.report.charts import (
    Chart,
    Layer,
    convergence_charts,
    density_chart,
    pair_charts,
    paired_columns,
    thinned,
)
from raybary.interface.report.templating import render
from raybary.interface.report.text import number, shortened

STATISTICS = ("mean", "sd", "2.5%", "50%", "97.5%")
MOST_PLOTTED = 300  # parameters; the table holds them all
MOST_CURVES = 1600  # subsets' densities on the whole page
MOST_PAIRED_DRAWS = 1000
PANEL = (232, 84)


class Parameter(NamedTuple):
    name: str
    statistics: list[str]
    accuracy: float | None
    move: float | None
    charts: list[Chart]


def posterior_page(
    *,
    draws: Floats,
    names: Sequence[str],
    summary: Mapping[str, Floats],
    warnings: Sequence[str],
    history: Sequence[Round],
    labels: Sequence[str],
    quantiles: Floats | None,
    reference_quantiles: Floats | None,
    accuracy: Mapping[str, float],
    settings: Mapping[str, Any],
    correction: str,
    effective_size: float | None,
    moves: Mapping[str, float],
    converged: bool = True,
    method: Mapping[str, str] | None = None,
    diagnostics: Mapping[str, Floats] | None = None,
) -> str:
    """A self-contained HTML page.

    `quantiles` is (subsets, levels, parameters), at evenly spaced levels, or None if no subset was sampled.
    `reference_quantiles` is
    (levels, parameters), with NaN in the columns that the reference lacks.
    """
    shown = min(len(labels), 24, max(MOST_CURVES // len(names), 6))
    tooltips = [shortened(label, 40) for label in labels]
    parameters = []
    for column, name in enumerate(names):
        charts = []
        if column < MOST_PLOTTED:
            subsets = [] if quantiles is None else _spread_of_subsets(quantiles[:, :, column], tooltips, shown)
            reference = None if reference_quantiles is None else reference_quantiles[:, column]
            charts = _marginal_charts(draws[:, column], subsets, reference)
        statistics = _statistics(draws[:, column], {key: summary[key][column] for key in STATISTICS})
        statistics += [_diagnostic(values[column], title) for title, values in (diagnostics or {}).items()]
        parameters.append(Parameter(name, statistics, accuracy.get(name), moves.get(name), charts))
    return render(
        "posterior.html",
        size=len(draws),
        statistics=(*STATISTICS, *(diagnostics or ())),
        sampled=quantiles is not None,
        has_moves=bool(moves),
        converged=converged,
        method=method or {},
        parameters=parameters,
        plotted=min(len(names), MOST_PLOTTED),
        labels=labels,
        shown=shown,
        has_reference=reference_quantiles is not None,
        accuracies=list(accuracy.values()),
        pairs=_pairs(draws, names),
        convergence=convergence_charts(list(history)),
        correction=correction,
        effective_size=effective_size,
        warnings=warnings,
        settings=settings,
    )


def _statistics(draws: Floats, summary: dict[str, float]) -> list[str]:
    """A row of the table, to a hundredth of the spread."""
    if np.ptp(draws) == 0:
        return ["0" if key == "sd" else number(draws[0]) for key in summary]
    low, high = np.quantile(draws, [0.1, 0.9])
    spread = min(summary["sd"], high - low or np.inf)  # a heavy tail's sd would round the median away
    positive = draws.min() > 0  # and then no quantile may read as 0
    return [number(value, min(spread / 100, value / 10 if positive else np.inf)) for value in summary.values()]


def _diagnostic(value: float, title: str) -> str:
    return "–" if np.isnan(value) else f"{value:.3f}" if title == "r_hat" else f"{value:,.0f}"


def _spread_of_subsets(quantiles: Floats, labels: list[str], count: int) -> list[Layer]:
    """`count` subsets, evenly spaced in the order of their medians, so that both extremes are among them."""
    order = np.argsort(quantiles[:, quantiles.shape[1] // 2], kind="stable")
    picked = order[np.linspace(0, len(order) - 1, count).round().astype(int)]
    return [Layer(quantiles[subset], "subset", labels[subset]) for subset in picked]


def _marginal_charts(draws: Floats, subsets: list[Layer], reference: Floats | None) -> list[Chart]:
    """The result among the subsets, and close up. Subsets often lie so far apart that one axis cannot do both."""
    combined = Layer(draws, "result")
    close = [combined]
    if reference is not None and np.isfinite(reference).all():
        close.append(Layer(reference, "reference"))
    logarithmic = spans_decades(draws)
    wide_axis = axis_for([layer.values for layer in (combined, *subsets)], logarithmic=logarithmic)
    close_axis = axis_for([layer.values for layer in close], logarithmic=logarithmic)
    among = [density_chart(subsets, [combined], wide_axis, *PANEL)] if subsets else []
    return [*among, density_chart([], close, close_axis, *PANEL)]


def _pairs(draws: Floats, names: Sequence[str]) -> list[list[Chart]]:
    axes = {
        column: axis_for([draws[:, column]], names[column], logarithmic=spans_decades(draws[:, column]))
        for column in paired_columns(draws)
    }
    if len(axes) < 2:
        return []
    sample = thinned(draws, MOST_PAIRED_DRAWS).astype(float)
    for column, axis in axes.items():
        if axis.discrete:  # or a thousand draws would hide behind a few dots
            sample[:, column] += np.random.default_rng(column).uniform(-0.3, 0.3, len(sample))
    return pair_charts([], Layer(sample, "result"), axes)
