import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data that RAYBARY_TEST_DATA names. Tests that need it are skipped without it."""
    if not os.environ.get("RAYBARY_TEST_DATA"):
        pytest.skip("RAYBARY_TEST_DATA is not set")
    return Path(os.environ["RAYBARY_TEST_DATA"]).resolve()
