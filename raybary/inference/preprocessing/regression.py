"""Regress each column on those admitted before it, from their covariance alone or from the draws."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from raybary.common.arrays import Floats

_NOTHING, _MUCH_LEFT = 1e-11, 0.5  # a residual's share of a term's sd: collinear, and safe without a second pass


class Predictors:
    """A growing set of columns. It keeps the inverse of their covariance's Cholesky factor, so a fit is O(D²)."""

    def __init__(self, covariance: Floats) -> None:
        self.columns: list[int] = []
        self._covariance = covariance
        self._inverse = np.zeros_like(covariance)

    def fit(self, column: int) -> tuple[Floats, float]:
        """The slopes of a column on the predictors, and the residual standard deviation."""
        inverse = self._inverse[: len(self.columns), : len(self.columns)]
        loadings = inverse @ self._covariance[self.columns, column]
        residual = self._covariance[column, column] - loadings @ loadings
        return loadings @ inverse, float(np.sqrt(max(residual, 0.0)))

    def admit(self, column: int) -> None:
        slopes, residual = self.fit(column)
        self._inverse[len(slopes), : len(slopes) + 1] = np.append(-slopes, 1) / residual
        self.columns.append(column)


class Span:
    """Orthonormal axes for a growing set of terms, and a constant. Only the first `draws` of `rows` are fitted."""

    def __init__(self, rows: int, draws: int) -> None:
        self._draws, self._count = draws, 0
        self._axes, self._inverse = np.empty((0, rows)), np.empty((0, 0))  # axes = inverse @ terms, with spare room

    @property
    def axes(self) -> Floats:
        return self._axes[: self._count]

    @property
    def duals(self) -> Floats:
        """The dual basis: for each term, the unit combination of the axes that is orthogonal to all other terms."""
        inverse = self._inverse[: self._count, : self._count]
        return (inverse / np.linalg.norm(inverse, axis=0)).T

    def fit(self, values: Floats) -> tuple[Floats, Floats]:
        """The fitted values at every row, and the slopes on the terms."""
        mean, loadings = self._loadings(values)
        return mean + loadings @ self.axes, loadings @ self._inverse[: self._count, : self._count]

    def projected(self, values: Floats) -> Floats:
        mean, loadings = self._loadings(values)
        return mean + loadings @ self.axes

    def add(self, term: Floats, fit: tuple[Floats, Floats] | None = None) -> bool:
        """False, if the term adds nothing. Give its `fit` if that is at hand."""
        fitted, slopes = fit or self.fit(term)
        residual = term - fitted
        if residual[: self._draws].std() < _MUCH_LEFT * term[: self._draws].std():
            residual -= self.projected(residual)  # orthogonalising twice is enough, however collinear the terms are
        if not (length := residual[: self._draws].std()) > _NOTHING * term[: self._draws].std():
            return False
        if (count := self._count) == len(self._axes):
            self._axes = np.pad(self._axes, ((0, count + 8), (0, 0)))
            self._inverse = np.pad(self._inverse, (0, count + 8))
        self._axes[count], self._inverse[count, : count + 1] = residual / length, np.append(-slopes, 1) / length
        self._count += 1
        return True

    def extended(self, terms: Floats) -> "Span":
        """Another span with these terms too. It can only project."""
        draws, axes = self._draws, self.axes
        residual = terms - terms[:, :draws].mean(axis=1, keepdims=True)
        residual /= residual[:, :draws].std(axis=1, keepdims=True).clip(min=1e-300)
        for _ in range(2):  # the second pass removes the rounding error of the first
            residual -= residual[:, :draws] @ axes[:, :draws].T / draws @ axes
            gram = residual[:, :draws] @ residual[:, :draws].T / draws
            factor, order, rank, _ = dpstrf(gram, tol=1e-11, lower=1)
            residual = solve_triangular(
                factor[:rank, :rank], residual[order[:rank] - 1], lower=True, check_finite=False
            )
        span = Span(axes.shape[1], draws)
        span._axes, span._count = np.vstack((axes, residual)), len(axes) + len(residual)
        return span

    def _loadings(self, values: Floats) -> tuple[float, Floats]:
        mean = float(values[: self._draws].mean())
        return mean, self.axes[:, : self._draws] @ (values[: self._draws] - mean) / self._draws


def standardised(covariance: Floats) -> tuple[Floats, Floats]:
    """The standard deviations and the correlation matrix. A constant is correlated with nothing."""
    sd = np.sqrt(np.diag(covariance))
    scale = np.where(sd > 0, sd, 1)
    correlation = covariance / scale / scale[:, None]
    np.fill_diagonal(correlation, 1)
    return sd, correlation
