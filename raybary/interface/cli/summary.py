"""A result as the commands print it. It holds no time or path, so it is the same from run to run."""

import math
import textwrap
from typing import Any

from raybary.inference.statistics.summary import summarise
from raybary.interface.report.text import counted
from raybary.interface.results import Barycenter, Posterior

_WIDTH = 80


def as_text(result: Barycenter | Posterior) -> str:
    columns = _statistics(result)
    inputs, settings = len(result._origin.inputs), result._origin.settings
    cells = {
        title: [_number(value, sd) for value, sd in zip(values, columns["sd"], strict=True)]
        for title, values in columns.items()
    }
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
            cells["moved"] = [f"{result._moves[name]:+z.2f}" for name in result.names]
            heading[-1] += " ('moved': its change to a mean, in sd)"
        if result._chains and (worst := result.diagnostics["r_hat"].max()) > 0:
            heading.append(f"Largest R-hat: {worst:.3f}")
        if result.accuracy:
            cells["accuracy"] = [f"{result.accuracy[n]:.3f}" if n in result.accuracy else "" for n in result.names]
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
    return "\n".join([*heading, "", *_table(result.names, cells)])


def as_json(result: Barycenter | Posterior) -> dict[str, Any]:
    columns = _statistics(result)
    summary = {name: {title: values[row] for title, values in columns.items()} for row, name in enumerate(result.names)}
    return {**result._record(), "size": len(result._values), "summary": summary}


def _statistics(result: Barycenter | Posterior) -> dict[str, list[float]]:
    return {title: values.tolist() for title, values in summarise(result._values, result._unequal).items()}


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
    if not sd > 0:
        return f"{value:.6g}"
    places = 2 - math.floor(math.log10(sd))
    if -4 <= places <= 7 and abs(value) < 1e9:
        return f"{value:z.{max(places, 0)}f}"
    digits = math.floor(math.log10(abs(value))) + places if value else 0
    return f"{value:.{min(max(digits, 0), 9)}e}"
