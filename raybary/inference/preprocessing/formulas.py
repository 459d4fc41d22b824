"""Regress one column on others, from the draws alone, to detect a generated quantity and to recompute it."""

import math
from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf
from scipy.special import expit, logit

from raybary.common.arrays import Floats

_NOTHING, _MUCH_LEFT = 1e-11, 0.5  # a residual's share of a term's sd: collinear, and safe without a second pass
_ARITHMETIC, _LOOSEST = 1e-10, 0.05  # of a column's sd: the least and the most that counts as exact
_NONLINEAR = 0.15  # nonlinear fits are tried if squares seem to explain this share of the residual variance
_GAIN = 0.7  # a richer formula must cut the error to this
_MOST_PAIRED = 44  # arguments whose products are all tried
_MOST_CHOSEN = 10
_HEAVY = 10  # the kurtosis of heavy tails
_ROWS_PER_TERM = 1.5

_Guess = tuple[Floats, int, str]  # fitted values, their number of terms, and their form
# For any values, for positive ones, and for probabilities.
_LINKS: list[tuple[Callable[[Floats], Floats], ...]] = [(np.asarray, np.asarray), (np.log, np.exp), (logit, expit)]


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


class Formula(NamedTuple):
    fitted: Floats  # at every row, on the column's original scale
    error: float  # as a share of the error of a linear fit
    exact: bool  # up to rounding
    form: str  # "linear", "curved", or "root" for the square root of a quadratic


class Formulas:
    """Fits on the first `draws` rows of `values`. Any other rows are only points at which to predict."""

    def __init__(self, values: Floats, draws: int, rounding: Floats) -> None:
        self.arguments: list[int] = []
        self._values, self._draws = np.ascontiguousarray(values.T), draws
        self._mean, self._sd = values[:draws].mean(axis=0), values[:draws].std(axis=0).clip(min=1e-300)
        self._rounding = rounding / self._sd
        self._linear = self._with_logs = Span(len(values), draws)  # one, until an argument has a logarithm
        self._fits: dict[int, tuple[Floats, Floats]] = {}  # linear, on the arguments as they are
        self._squares = np.zeros((values.shape[1], draws))  # of the arguments in their order, standardised
        self._radii = np.zeros(len(values))

    def admit(self, column: int) -> None:
        standard, values = self._standard(column), self._values[column]
        if not self._linear.add(standard, self._fits.get(column)):
            return
        self.arguments.append(column)
        self._fits.clear()
        if self._with_logs is not self._linear:
            self._with_logs.add(standard)
        if (values.min() > 0 or values.max() < 0) and 3 * len(self.arguments) + 20 <= self._draws:
            self._with_logs = deepcopy(self._linear) if self._with_logs is self._linear else self._with_logs
            self._with_logs.add(np.log(np.abs(values)))
        self._squares[len(self.arguments) - 1] = _standardised(standard[: self._draws] ** 2)
        self._radii += self._linear.axes[-1] ** 2
        self.__dict__.pop("_quadratic", None)

    def axis(self, column: int) -> Floats:
        """An argument's residual on those admitted before it, with unit variance."""
        return self._linear.axes[self.arguments.index(column)]

    def explain(self, column: int) -> Formula:
        values, standard = self._values[column], self._standard(column)
        fitted, slopes = self._linear.fit(standard)
        self._fits = {column: (fitted, slopes)}
        noise = np.hypot(self._rounding[column], np.linalg.norm(slopes * self._rounding[self.arguments]))
        tolerance = np.clip(2 * noise, _ARITHMETIC, _LOOSEST) * self._sd[column]
        linear = self._mean[column] + self._sd[column] * fitted
        best = least = self._error(values, linear, len(slopes))
        formula = Formula(linear, 1.0, bool(best <= tolerance), "linear")
        with np.errstate(all="ignore"):
            for guess, terms, form in () if formula.exact else self._guesses(values, standard, fitted, slopes):
                if (error := self._error(values, guess, terms)) < _GAIN * best and np.isfinite(guess).all():
                    best, formula = error, Formula(guess, error / least, bool(error <= tolerance), form)
                if formula.exact:
                    break
        return formula

    def suspects(self) -> list[int]:
        """The arguments that may be functions of the other arguments, the likeliest first."""
        axes, scores = self._linear.axes[:, : self._draws], {}
        every = (duals := self._linear.duals) @ axes
        squares = every @ self._squares[: len(axes)].T / self._draws * (1 - np.eye(len(axes)))
        for column, dual, residuals, correlations in zip(self.arguments, duals, every, squares, strict=True):
            standard = self._standard(column)[: self._draws]
            index = standard - residuals * np.mean(residuals * standard)
            others = axes - np.outer(dual, residuals) if len(axes) <= _MOST_PAIRED else None
            radii = self._radii[: self._draws] - residuals**2
            scores[column] = self._score(residuals, index, others, radii, correlations)
        return sorted((k for k in scores if scores[k] > 2 * _NONLINEAR), key=lambda k: -scores[k])

    def _guesses(self, values: Floats, standard: Floats, index: Floats, slopes: Floats) -> Iterator[_Guess]:
        """From the cheapest fit to the most expensive."""
        draws, observed = self._draws, values[: self._draws]
        if not self.arguments:
            return
        sign = -1 if observed.max() < 0 else 1
        links = 1 + int((sign * observed).min() > 0) * (1 + int((sign * observed).max() < 1))
        for link, inverse in _LINKS[self._with_logs is self._linear : links]:
            yield sign * inverse(self._with_logs.fit(link(sign * values))[0]), len(self._with_logs.axes), "curved"
        yield from self._order_statistic(observed)

        residuals, axes = _standardised((standard - index)[:draws]), self._linear.axes[:, :draws]
        squares, paired = self._squares[: len(axes)] @ residuals / draws, axes if len(axes) <= _MOST_PAIRED else None
        score = self._score(residuals, index[:draws], paired, self._radii[:draws], squares)
        # A ratio has heavy tails if its denominator nears zero.
        if score >= _NONLINEAR or np.mean((standard[:draws] ** 2) ** 2) > _HEAVY:
            for denominator in self._values[self.arguments[:_MOST_PAIRED]]:
                yield self._linear.projected(values * denominator) / denominator, len(slopes), "curved"
        if score < _NONLINEAR:
            return
        relevance = np.abs(slopes) + np.abs(squares) * np.std(standard - index)
        ranking = np.argsort(-relevance, kind="stable")[:_MOST_CHOSEN]
        chosen = np.array([self._standard(self.arguments[k]) for k in ranking])
        for terms in self._designs(chosen, index):
            if (span := self._extended(terms)) is not None:
                yield from self._both_links(span, values)
        if self._quadratic is not None:
            yield from self._both_links(self._quadratic, values)
        for argument in (chosen[0], index):
            yield _smoothed(argument, observed), 0, "curved"

    def _designs(self, chosen: Floats, index: Floats) -> Iterator[Floats]:
        powers = np.arange(2, 6)[:, None]
        yield chosen[0] ** powers
        yield np.array([self._radii, *(self._standard(column) ** 2 for column in self.arguments)])
        along = (index**powers)[:2, None] * chosen[:3]
        yield np.vstack((_products(chosen), chosen**3, index**powers, chosen[:2] ** 4, *along, self._radii))

    @cached_property
    def _quadratic(self) -> Span | None:
        applies = _MOST_CHOSEN < len(self.arguments) <= _MOST_PAIRED
        return self._extended(_products(self._linear.axes)) if applies else None

    def _extended(self, terms: Floats) -> Span | None:
        needed = _ROWS_PER_TERM * (len(terms) + len(self.arguments)) + 20
        return self._linear.extended(terms) if needed <= self._draws else None

    def _both_links(self, span: Span, values: Floats) -> Iterator[_Guess]:
        yield span.projected(values), len(span.axes), "curved"
        if values[: self._draws].min() >= 0:  # a norm, or a standard deviation
            yield np.sqrt(span.projected(values**2).clip(min=0)), len(span.axes), "root"

    def _order_statistic(self, observed: Floats) -> Iterator[_Guess]:
        """A maximum, a minimum or a median equals one of its arguments in every draw."""
        if (self._values[self.arguments, :8] == observed[:8]).any(axis=0).all():
            arguments = self._values[self.arguments]
            ordered = np.sort(arguments[(arguments[:, : self._draws] == observed).any(axis=1)], axis=0)
            yield ordered[np.mean(ordered[:, : self._draws] == observed, axis=1).argmax()], 0, "curved"

    def _score(self, residuals: Floats, index: Floats, axes: Floats | None, radii: Floats, squares: Floats) -> float:
        """A score statistic: about what share of the residual variance a nonlinear formula would explain.

        `squares` are their correlations with the arguments' squares.
        """
        draws, index = self._draws, _standardised(index)
        along = sum((residuals @ _standardised(term) / draws) ** 2 for term in (index**2, index * (index**2 - 3)))
        radial = (residuals @ _standardised(radii) / draws) ** 2
        shares = [along, radial, squares @ squares - len(self.arguments) / draws]
        if axes is not None:
            chance = np.mean((residuals * radii) ** 2) / draws
            shares.append((np.sum((axes * residuals @ axes.T / draws) ** 2) - chance) / 2)
        return float(max(shares))

    def _standard(self, column: int) -> Floats:
        return (self._values[column] - self._mean[column]) / self._sd[column]

    def _error(self, values: Floats, fitted: Floats, terms: int) -> float:
        return float(np.sqrt(np.sum((values - fitted)[: self._draws] ** 2) / max(self._draws - terms - 1, 1)))


def enough_draws(draws: int, arguments: int) -> bool:
    """Whether the draws can tell a formula in this many arguments from overfitting."""
    return 2 * arguments + 10 <= draws


def _standardised(values: Floats) -> Floats:
    deviations = values - values.sum() / len(values)
    return deviations / (math.sqrt(deviations @ deviations / len(values)) or 1)


def _products(rows: Floats) -> Floats:
    first, second = np.triu_indices(len(rows))
    return rows[first] * rows[second]


def _smoothed(argument: Floats, values: Floats) -> Floats:
    """Any function of one argument, such as a step. A draw's fitted value is the mean of its two neighbours."""
    order = np.argsort(argument[: len(values)], kind="stable")
    fitted, padded = np.interp(argument, argument[order], values[order]), np.pad(values[order], 1, "reflect")
    fitted[order] = (padded[:-2] + padded[2:]) / 2
    return fitted
