"""The convergence of a posterior's sampler: a few numbers, and the traces of the slowest parameters."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats
from raybary.interface.report.axes import axis_between, axis_for
from raybary.interface.report.charts import Chart
from raybary.interface.report.text import counted, shortened

_TRACED, _MOST_CHAINS, _MOST_STEPS = 4, 10, 200


class Mixing(NamedTuple):
    facts: dict[str, str]
    traces: dict[str, Chart]
    """By caption."""


def mixing(
    draws: Floats, names: Sequence[str], chains: int, divergent: int, diagnostics: Mapping[str, Floats]
) -> Mixing:
    length = len(draws) // chains
    facts = {"Chains": f"{chains}, with {counted(length, 'draw')} each", "Draws after a divergence": f"{divergent:,}"}
    if np.isnan(bulk := diagnostics["ess_bulk"]).all():
        return Mixing(facts, {})

    def worst(title: str, sign: int, style: str) -> str:
        column = int(np.nan_to_num(sign * diagnostics[title], nan=-np.inf).argmax())
        return f"{diagnostics[title][column]:{style}}, for {shortened(names[column], 60)}"

    facts["Largest R-hat"] = worst("r_hat", 1, ".3f")
    facts["Least effective size"] = worst("ess_bulk", -1, ",.0f")
    facts["Least effective size in the tails"] = worst("ess_tail", -1, ",.0f")
    slowest = [column for column in np.argsort(bulk)[:_TRACED] if not np.isnan(bulk[column])]
    by_chain = {
        shortened(names[column], 60): draws[: chains * length, column].reshape(chains, -1) for column in slowest
    }
    return Mixing(facts, {name: _trace_chart(values) for name, values in by_chain.items()})


def _trace_chart(chains: Floats) -> Chart:
    """One chain after another, so that a chain which is stuck stands out."""
    chains = chains[:_MOST_CHAINS, :: -(-chains.shape[1] // _MOST_STEPS)].astype(float)
    chart = Chart(420, 130, axis_between(0.5, len(chains) + 0.5, "chain", whole=True), y := axis_for([chains.ravel()]))
    for number, values in enumerate(chains, 1):
        across = chart.x.place(number + np.linspace(-0.47, 0.47, len(values)))
        chart.add_line(across, y.place(values).clip(0, 1), "trace")
    return chart
