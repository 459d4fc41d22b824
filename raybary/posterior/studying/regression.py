"""Regress each column on those admitted before it, from their covariance alone."""

import numpy as np

from raybary.arrays import Floats


class Predictors:
    """A growing set of columns. It keeps the inverse of their covariance's Cholesky factor, so a fit is O(D²)."""

    def __init__(self, covariance: Floats) -> None:
        self.columns: list[int] = []
        self._covariance = covariance
        self._inverse = np.zeros_like(covariance)

    def fit(self, column: int) -> tuple[Floats, float]:
        """The slopes of a column on the predictors, and the standard deviation that they leave unexplained."""
        inverse = self._inverse[: len(self.columns), : len(self.columns)]
        loadings = inverse @ self._covariance[self.columns, column]
        left = self._covariance[column, column] - loadings @ loadings
        return loadings @ inverse, float(np.sqrt(max(left, 0.0)))

    def admit(self, column: int) -> None:
        slopes, left = self.fit(column)
        self._inverse[len(slopes), : len(slopes) + 1] = np.append(-slopes, 1) / left
        self.columns.append(column)


def standardised(covariance: Floats) -> tuple[Floats, Floats]:
    """The standard deviations and the correlation matrix. A constant is correlated with nothing."""
    sd = np.sqrt(np.diag(covariance))
    scale = np.where(sd > 0, sd, 1)
    correlation = covariance / scale / scale[:, None]
    np.fill_diagonal(correlation, 1)
    return sd, correlation
