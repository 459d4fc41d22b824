"""A result as the commands print it. It holds no time or path, so it is the same from run to run."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from raybary.common.arrays import Floats
from raybary.interface.report.outline import MOST_LONG, MOST_ROWS, outline_of
from raybary.interface.report.text import counted
from raybary.interface.results import Barycenter, Posterior

_WIDTH = 80
_ROUNDING = 1e-15  # of a value. With a smaller sd it is a constant, such as a correlation matrix's diagonal
_EXTREMES = 2  # a long variable's elements that are printed, at each end


def as_text(result: Barycenter | Posterior) -> str:
    summary = result._summary()
    if isinstance(result, Posterior):
        body = _outlined(result, summary)
    else:
        body = _table(result.names, _cells(result, summary, range(len(result.names))))
    return "\n".join([*_heading(result), "", *body])


def as_json(result: Barycenter | Posterior) -> dict[str, Any]:
    columns = {title: values.tolist() for title, values in result._summary().items()}
    summary = {name: {title: values[row] for title, values in columns.items()} for row, name in enumerate(result.names)}
    return {**result._record(), "size": len(result._values), "summary": summary}


def _heading(result: Barycenter | Posterior) -> list[str]:
    inputs, settings = len(result._origin.inputs), result._origin.settings
    if isinstance(result, Posterior):
        origin = counted(inputs, "part")
        if "likelihood" in settings:
            origin = f"{counted(inputs, 'subset')} (likelihood {settings['likelihood']}, method {settings['method']})"
        heading = [f"{counted(len(result.draws), 'draw')} from {origin}"]
        if not result.converged:
            heading[0] = f"NOT CONVERGED: do not trust these {heading[0]}"
            heading += [line for failure in result._failures for line in _wrapped(failure, "! ")]
        heading += [line for name, text in result._method().items() for line in _wrapped(f"{name}: {text}")]
        if result.effective_size is None:
            heading.append("Correction: none")
        else:
            heading.append(f"Correction: {result.correction}, effective size {result.effective_size:,.0f}")
        if result._moves:
            heading[-1] += " ('moved': its change to a mean, in sd)"
        if result._chains and (worst := np.fmax.reduce(result._diagnostics["r_hat"])) > 0:
            heading.append(f"Largest R-hat: {worst:.3f}")
        if result.log_evidence is not None:
            shown_error = max(result.log_evidence_error or 0.0, 0.01)  # "+/- 0.00" would claim an exact value
            heading.append(f"Log evidence: {result.log_evidence:.2f} +/- {shown_error:.2f}")
        if result.accuracy:
            mean_accuracy = sum(result.accuracy.values()) / len(result.accuracy)
            heading.append(f"Accuracy against the reference: {mean_accuracy:.3f}")
    else:
        error = f" +/- {result.objective_error:.2g}" if result.objective_error else ""
        heading = [
            f"{counted(len(result.points), 'point')} from {counted(inputs, 'measure')}",
            f"Objective (mean squared Wasserstein distance): {result.objective:.8g}{error}",
        ]
        if result._unequal is not None:
            heading.append(f"Masses: from {result.masses.min():.3g} to {result.masses.max():.3g}")
    if left_out := result._origin.left_out:
        listed = ", ".join(map(_printable, left_out[:20])) + ", ..." * (len(left_out) > 20)
        heading += textwrap.wrap(f"Left out: {listed}", _WIDTH)
    if not result.converged and not getattr(result, "_failures", None):
        heading.append(f"Not converged after {counted(settings['iterations'], 'round')}: --iterations allows more.")
    return heading


def _outlined(result: Posterior, summary: dict[str, Floats]) -> list[str]:
    """The short variables in full, and then a few lines for each long one."""
    outline, names = outline_of(result.names, result._origin.dimensions), result.names
    diagnostics = result._diagnostics if result._chains else {}

    def table(columns: Sequence[int]) -> list[str]:
        return _table([names[column] for column in columns], _cells(result, summary, columns))

    paragraphs = [table(outline.short[:MOST_ROWS])] if outline.short else []
    for variable in outline.long[:MOST_LONG]:
        extremes = variable.extremes(summary["mean"], _EXTREMES)
        low, high = (_number(summary["mean"][column], summary["sd"][column]) for column in (extremes[0], extremes[-1]))
        lines = _wrapped(f"{variable.name}: {counted(len(variable.columns), 'element')}, means from {low} to {high}.")
        lines += _wrapped(f"{variable.convergence(diagnostics)} The lowest and highest means:".lstrip())
        paragraphs.append(lines + table(extremes))
    if outline.long or len(outline.short) > MOST_ROWS:
        more = {"parameter": len(outline.short) - MOST_ROWS, "long variable": len(outline.long) - MOST_LONG}
        lines = [f"Not shown: {counted(count, f'more {noun}')}." for noun, count in more.items() if count > 0]
        advice = f"For all {counted(len(names), 'parameter')}, use raybary show --json, or summary() in Python."
        paragraphs.append([*lines, advice])
    return [line for lines in paragraphs for line in ("", *lines)][1:]


def _cells(result: Barycenter | Posterior, summary: dict[str, Floats], columns: Sequence[int]) -> dict[str, list[str]]:
    cells = {title: [_number(values[at], summary["sd"][at]) for at in columns] for title, values in summary.items()}
    names = [result.names[column] for column in columns]
    if isinstance(result, Posterior) and result._moves:
        cells["moved"] = [f"{result._moves[name]:+z.2f}" for name in names]
    if isinstance(result, Posterior) and result.accuracy:
        cells["accuracy"] = [f"{result.accuracy[name]:.3f}" if name in result.accuracy else "" for name in names]
    return cells


def _table(names: list[str], cells: dict[str, list[str]]) -> list[str]:
    """A name too long for its place gets a line of its own, so that it is never cut."""
    widths = [2 + max(map(len, [title, *column])) for title, column in cells.items()]
    shown = list(map(_printable, ["", *names]))
    if 0 < sum(widths) + max(map(len, shown)) - _WIDTH <= len(widths):
        widths = [width - 1 for width in widths]
    room = max(len(name) for name in shown if len(name) <= max(_WIDTH - sum(widths), 0))
    lines = []
    for name, row in zip(shown, [tuple(cells), *zip(*cells.values(), strict=True)], strict=True):
        numbers = "".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        lines += [name.ljust(room) + numbers] if len(name) <= room else [name, " " * room + numbers]
    return lines


def _wrapped(text: str, start: str = "") -> list[str]:
    return textwrap.wrap(_printable(text), _WIDTH, initial_indent=start, subsequent_indent="  ")


def _printable(name: str) -> str:
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in name)


def _number(value: float, sd: float) -> str:
    """To the place of the standard deviation's third digit."""
    if not sd > _ROUNDING * abs(value):
        return f"{value:.6g}"
    places = 2 - math.floor(math.log10(sd))
    if -4 <= places <= 7 and abs(value) < 1e9:
        return f"{value:z.{max(places, 0)}f}"
    digits = math.floor(math.log10(abs(value))) + places if value else 0
    return f"{value:.{min(max(digits, 0), 9)}e}"
