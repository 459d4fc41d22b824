import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.stats import gaussian_kde

import raybary


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture
def combine():
    """`raybary.combine` on small powered subsets. Tests read the warnings from the result."""

    def run(subsets, names=None, **options):
        if names is not None:
            subsets = [pd.DataFrame(subset, columns=list(names)) for subset in subsets]
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("ignore", raybary.RaybaryWarning)
            return raybary.combine(
                subsets, **{"likelihood": "powered", "size": 250, "iterations": 5, **options}, backend="threads"
            )

    return run


@pytest.fixture
def overlap():
    """1 − ½∫|q − p| for each column, by SciPy's density estimate and not by the package's own."""

    def column(ours, theirs):
        reach = ours.std() + theirs.std()
        grid, step = np.linspace(
            min(ours.min(), theirs.min()) - reach, max(ours.max(), theirs.max()) + reach, 300, retstep=True
        )
        return 1 - np.abs(gaussian_kde(ours)(grid) - gaussian_kde(theirs)(grid)).sum() * step / 2

    return lambda draws, truth: np.array([column(*pair) for pair in zip(draws.T, truth.T, strict=True)])
