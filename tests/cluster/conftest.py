import numpy as np
import pytest

from raybary.optimal_transport import ascent
from raybary.optimal_transport.ascent.compiling.compiler import cache_folder
from raybary.owners.embedded import environment
from raybary.owners.ray_internals import forget_token
from raybary.storage.filesystem import Location
from tests.cluster.servers import ROOT, Cluster


@pytest.fixture(scope="session")
def kernels():
    """The variable that lets another process find the compiled kernels, whatever its home and its copy of raybary."""
    ascent.compile_kernels()
    return {"RAYBARY_CACHE_DIR": str(cache_folder().parent)}


@pytest.fixture(scope="session")
def two_nodes(s3, kernels):
    with Cluster(cpus=1, variables={**s3.environment, **kernels, "PYTHONPATH": str(ROOT)}) as cluster:
        cluster.add_node(cpus=1)
        yield cluster


@pytest.fixture(scope="module")
def cluster(two_nodes):
    """Two nodes of one CPU each, which have the S3 server's keys. This process has their token."""
    with environment(RAY_AUTH_TOKEN=two_nodes.token):
        forget_token()
        yield two_nodes
    forget_token()


@pytest.fixture(scope="session")
def subsets(tmp_path_factory):
    """Four CSV files of skewed draws, of unequal lengths."""
    folder, rng = tmp_path_factory.mktemp("subsets"), np.random.default_rng(0)
    for index in range(4):
        draws = rng.gamma(20 + index, size=(500 + 100 * index, 3))
        np.savetxt(folder / f"subset_{index}.csv", draws, delimiter=",", header="alpha,beta,sigma", comments="")
    return sorted(folder.iterdir())


@pytest.fixture(scope="session")
def subsets_on_s3(s3, subsets):
    """A pattern for the same files in the bucket."""
    folder = s3.uri()
    for file in subsets:
        Location.of(f"{folder}/{file.name}", s3.options).write(file.read_bytes())
    return f"{folder}/subset_*.csv"
