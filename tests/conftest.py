import os
from pathlib import Path

import pytest


def pytest_configure():
    """Keep every test on loopback, and away from the user's own cluster and buckets. Ray reads these at import."""
    for name in list(os.environ):
        if name.startswith(("AWS_", "FSSPEC_", "RAY_AUTH_", "RAY_ADDRESS", "RAY_API_SERVER_ADDRESS")):
            del os.environ[name]
    os.environ.update(
        AWS_CONFIG_FILE=os.devnull,
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
        AWS_EC2_METADATA_DISABLED="true",
        RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
        RAY_ENABLE_UV_RUN_RUNTIME_ENV="0",
        GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT="false",  # or gcsfs asks Google for the bucket's kind, whatever the endpoint
        no_proxy="127.0.0.1,localhost",
    )


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data that RAYBARY_TEST_DATA names. Tests that need it are skipped without it."""
    if not os.environ.get("RAYBARY_TEST_DATA"):
        pytest.skip("RAYBARY_TEST_DATA is not set")
    return Path(os.environ["RAYBARY_TEST_DATA"]).resolve()


@pytest.fixture(scope="session")
def s3(tmp_path_factory):
    """A real S3 server. `s3.uri()` is a fresh folder in its bucket, and `s3.options` are the storage options."""
    from tests.cluster.servers import ObjectStore

    store = ObjectStore(tmp_path_factory.mktemp("s3"))
    store.start()
    yield store
    store.stop()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The tests that share servers run in one process, and first, since they take longest."""
    items.sort(key=lambda item: item.path.parent.name != "cluster")
    for item in items:
        item.add_marker(pytest.mark.xdist_group("cluster" if item.path.parent.name == "cluster" else item.path.stem))
