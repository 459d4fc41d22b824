import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data that RAYBARY_TEST_DATA names. Tests that need it are skipped without it."""
    if not os.environ.get("RAYBARY_TEST_DATA"):
        pytest.skip("RAYBARY_TEST_DATA is not set")
    return Path(os.environ["RAYBARY_TEST_DATA"]).resolve()


@pytest.fixture(scope="session", autouse=True)
def no_cloud():
    """No test reaches the user's own cluster or buckets, and no S3 client asks a metadata address for credentials."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "RAY_AUTH_", "FSSPEC_"))]:
            patch.delenv(name)
        for name in ("RAY_ADDRESS", "RAY_API_SERVER_ADDRESS"):
            patch.delenv(name, raising=False)
        patch.setenv("AWS_CONFIG_FILE", os.devnull)
        patch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.devnull)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("no_proxy", "127.0.0.1,localhost")
        yield


@pytest.fixture(scope="session")
def s3(tmp_path_factory, no_cloud):
    """A real S3 server. `s3.uri()` is a fresh folder in its bucket, and `s3.options` are the storage options."""
    from tests.cluster.servers import ObjectStore

    store = ObjectStore(tmp_path_factory.mktemp("s3"))
    store.start()
    yield store
    store.stop()
