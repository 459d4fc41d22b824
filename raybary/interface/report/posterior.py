"""The page of a combined posterior."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from raybary.common.arrays import Floats
from raybary.common.options import Round
from raybary.inference.statistics.evidence import LogEvidence
from raybary.inference.statistics.summary import summarise
from raybary.interface.report.axes import axis_for, spans_decades
from raybary.interface.report.caterpillar import MOST_INTERVALS, caterpillar_chart
from raybary.interface.report.chains import mixing
from raybary.interface.report.charts import (
    Chart,
    Layer,
    convergence_charts,
    density_chart,
    pair_charts,
    paired_columns,
    thinned,
)
from raybary.interface.report.outline import MOST_LONG, MOST_ROWS, LongVariable, outline_of
from raybary.interface.report.templating import render
from raybary.interface.report.text import number, shortened

STATISTICS = ("mean", "sd", "2.5%", "50%", "97.5%")
MOST_UNABRIDGED = 350  # columns. Up to here, long variables are listed in full if they push no short one aside
MOST_PLOTTED = 300  # parameters
MOST_PLOTTED_ABRIDGED = 100  # which leaves room on the page for the long variables
MOST_CURVES = 1600  # subsets' densities on the whole page
MOST_PAIRED_DRAWS = 1000
EXTREMES, WORST = 5, 3  # a long variable's elements that are listed: at each end, and for each diagnostic
PANEL = (232, 84)


class Parameter(NamedTuple):
    name: str
    statistics: list[str]
    accuracy: float | None
    move: float | None
    charts: list[Chart]


class Section(NamedTuple):
    """Of a long variable. It has no rows of its own if the page's table holds every element."""

    name: str
    length: int
    means: str
    convergence: str
    chart: Chart
    extremes: list[Parameter]
    worst: list[Parameter]


def posterior_page(
    *,
    draws: Floats,
    names: Sequence[str],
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
    summary: Mapping[str, Floats] | None = None,
    dimensions: Mapping[str, Sequence[str]] | None = None,
    chains: int = 0,
    divergent: int = 0,
    evidence: LogEvidence | None = None,
    evidence_note: str = "",
) -> str:
    """A self-contained HTML page.

    `quantiles` is (subsets, levels, parameters), at evenly spaced levels, or None if no subset was sampled.
    `reference_quantiles` is
    (levels, parameters), with NaN in the columns that the reference lacks.
    """
    summary, diagnostics = summary or summarise(draws), diagnostics or {}
    outline = outline_of(names, dimensions)
    abridged = len(names) > MOST_UNABRIDGED or bool(outline.short and outline.long)
    listed = outline.short[:MOST_ROWS] if abridged else outline.columns
    plotted = min(len(listed), MOST_PLOTTED_ABRIDGED if abridged else MOST_PLOTTED)
    curves = MOST_CURVES // 2 if abridged else MOST_CURVES
    shown = min(len(labels), 24, max(curves // max(len(listed), 1), 6))
    tooltips = [shortened(label, 40) for label in labels]

    def parameter(column: int, *, drawn: bool = False) -> Parameter:
        charts, name = [], names[column]
        if drawn:
            subsets = [] if quantiles is None else _spread_of_subsets(quantiles[:, :, column], tooltips, shown)
            reference = None if reference_quantiles is None else reference_quantiles[:, column]
            charts = _marginal_charts(draws[:, column], subsets, reference)
        statistics = _statistics(draws[:, column], {key: summary[key][column] for key in STATISTICS})
        statistics += [_diagnostic(values[column], title) for title, values in diagnostics.items()]
        return Parameter(name, statistics, accuracy.get(name), moves.get(name), charts)

    def section(variable: LongVariable) -> Section:
        ordered = variable.by_mean(summary["mean"])
        means = " to ".join(parameter(column).statistics[0] for column in ordered[[0, -1]])
        chosen = (variable.extremes(summary["mean"], EXTREMES), variable.worst(diagnostics, WORST))
        extremes, worst = ([parameter(column) for column in columns if abridged] for columns in chosen)
        chart = caterpillar_chart(summary, ordered)
        return Section(variable.name, len(ordered), means, variable.convergence(diagnostics), chart, extremes, worst)

    # Elements of a long variable are paired only if nothing else makes a pair.
    paired = paired_columns(draws, outline.short)
    paired = paired if len(paired) > 1 else paired_columns(draws, outline.columns)
    return render(
        "posterior.html",
        size=len(draws),
        statistics=(*STATISTICS, *diagnostics),
        sampled=quantiles is not None,
        has_moves=bool(moves),
        converged=converged,
        method=method or {},
        dimension=len(names),
        parameters=[parameter(column, drawn=row < plotted) for row, column in enumerate(listed)],
        plotted=plotted,
        unlisted=max(len(outline.short) - len(listed), 0),
        long_variables=[section(variable) for variable in outline.long[:MOST_LONG]],
        undescribed=[variable.name for variable in outline.long[MOST_LONG:]],
        most_intervals=MOST_INTERVALS,
        labels=labels,
        shown=shown,
        has_reference=reference_quantiles is not None,
        accuracies=list(accuracy.values()),
        pairs=_pairs(draws, names, paired),
        convergence=convergence_charts(list(history)),
        mixing=mixing(draws, names, chains, divergent, diagnostics) if chains and diagnostics else None,
        evidence=evidence,
        evidence_note=evidence_note,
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


def _pairs(draws: Floats, names: Sequence[str], columns: Sequence[int]) -> list[list[Chart]]:
    if len(columns) < 2:
        return []
    sample, axes = thinned(draws[:, columns], MOST_PAIRED_DRAWS).astype(float), {}
    for place, column in enumerate(columns):
        axes[place] = axis_for([draws[:, column]], names[column], logarithmic=spans_decades(draws[:, column]))
        if axes[place].discrete:  # or a thousand draws would hide behind a few dots
            sample[:, place] += np.random.default_rng(column).uniform(-0.3, 0.3, len(sample))
    return pair_charts([], Layer(sample, "result"), axes)
