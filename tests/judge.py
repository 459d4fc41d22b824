"""POT's network simplex on the full cost matrix: the independent judge of every transport cost."""

import os

import numpy as np
from scipy.spatial.distance import cdist

for backend in ("JAX", "PYTORCH", "TENSORFLOW", "CUPY"):  # importing them takes seconds
    os.environ[f"POT_BACKEND_DISABLE_{backend}"] = "1"


def w2(points, samples, masses=None, own=None):
    import ot

    points, samples = (np.asarray(one, float).reshape(len(one), -1) for one in (points, samples))
    masses = [] if masses is None else np.asarray(masses, float) / np.sum(masses)
    costs = cdist(points, samples, "sqeuclidean")
    unit = costs.max() or 1.0
    return unit * ot.emd2([] if own is None else own, masses, costs / unit, numItermax=10**8)
