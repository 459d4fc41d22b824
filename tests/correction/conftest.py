import warnings

import pytest

import raybary


@pytest.fixture
def combine():
    """`raybary.combine`, with a quick barycenter. Tests read the warnings from the result."""

    def run(subsets, likelihood, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("ignore", raybary.RaybaryWarning)
            return raybary.combine(subsets, likelihood=likelihood, **{"iterations": 3, "backend": "threads", **options})

    return run
