from dataclasses import fields

import numpy as np
import pytest

from raybary.common.options import Round
from raybary.interface.report import barycenter_page, posterior_page
from raybary.optimal_transport.solver import Solution

LEVELS = (np.arange(200) + 0.5) / 200
HISTORY = [Round(size, 1 / size + 0.5 / step, step) for step, size in enumerate([1, 2, 4, 8, 10, 10, 10], start=1)]


@pytest.fixture
def awkward_names():
    return [
        "</script><img src=x onerror=alert(1)>",
        '"><svg onload=alert(1)>',
        r"$\notacommand$",
        "_leading",
        "nul\x00bell\x07\u202e\udc80",
        "均值",
        "long" * 200 + "[7]",
        "{{ 7 * 7 }} &amp;",
    ]


@pytest.fixture
def make_posterior_page():
    """Makes a page of some draws, whose subsets are shifted copies of them. Keywords replace the other arguments."""

    def make(draws, subsets=3, **changes):
        quantiles = np.quantile(draws, LEVELS, axis=0)
        low, median, high = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
        arguments = {
            "names": [f"beta[{column}]" for column in range(draws.shape[1])],
            "summary": {"mean": draws.mean(0), "sd": draws.std(0), "2.5%": low, "50%": median, "97.5%": high},
            "warnings": [],
            "history": HISTORY,
            "labels": [f"subset_{subset}.csv" for subset in range(subsets)],
            "quantiles": quantiles + np.linspace(-1, 1, subsets)[:, None, None] * (high - low),
            "reference_quantiles": quantiles,
            "accuracy": {},
            "correction": "none",
            "effective_size": None,
            "moves": {},
            "settings": {"likelihood": "powered", "method": "barycenter"},
        }
        return posterior_page(draws=draws, **arguments | changes)

    return make


@pytest.fixture
def make_barycenter_page():
    def make(points, inputs=2, **changes):
        arguments = {
            "names": [f"x{column}" for column in range(points.shape[1])],
            "objective": 1.25,
            "objective_error": 0.0,
            "distances": np.arange(inputs) + 0.75,
            "weights": np.full(inputs, 1 / inputs),
            "converged": True,
            "warnings": [],
            "history": HISTORY,
            "labels": [f"input_{index}" for index in range(inputs)],
            "previews": [points[:400] + index for index in range(min(inputs, 12))],
            "canvas": None,
            "masses": np.full(len(points), 1 / len(points)),
            "centroids": np.array([points + index for index in range(inputs)]),
            "settings": {"seed": 0},
        }
        given = {"points": points, **arguments, **changes}
        solution = Solution(**{field.name: given[field.name] for field in fields(Solution)})
        settings = {"weights": given["weights"].tolist(), "canvas": given["canvas"], **given["settings"]}
        return barycenter_page(solution, given["names"], given["labels"], given["previews"], settings)

    return make
