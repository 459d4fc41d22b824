"""Ridges that all the subsets share, each with its own coefficients, added to each subset's own quadratic.

A ridge is softplus(w·z + b), which is linear on both sides of one knot. The log likelihood of a generalised linear
model is a sum of such ridges, so they find the steep walls of rare events. Subsets of one model have the same ridges,
and together their draws surround the answer. So a subset whose own draws stop at a wall learns from the others what
lies behind it. Owners send sums of products, whose size does not depend on the draws.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from raybary.common.arrays import Floats
from raybary.inference.models.stored.polynomials import Basis, Design, Fit, fit_polynomial, gram, unit_features
from raybary.owners.calls import bind

Ask = Callable[[Sequence[Callable[["Sample"], Floats] | None]], list[Floats]]
"""Puts each question to its subset's `Sample`."""


# New ridges curve near the answer, where all the subsets can see them. One at a subset's own edge would fit it alone.
_SHAPES = ((0.3, -1.0), (0.3, 1.0), (1.0, -1.0), (1.0, 0.0), (1.0, 1.0))  # the length of w, and b
_GUESSERS = 5  # subsets that suggest each new pair of ridges
_STEPS, _LAST_STEPS = 5, 25  # after each new pair of ridges, and after the last
_ALIKE = 0.25  # how strongly the subsets' coefficients are drawn together


class Sample:
    """In an owner: some of its draws. Whatever its quadratic can fit is taken out of every function of them."""

    def __init__(
        self, basis: Basis, rows: Design, values: Floats, weights: Floats, to_common: Floats, axes: Floats
    ) -> None:
        """`to_common` takes (z, 1) from the subset's own coordinates to shared ones. `axes` are the parameters'."""
        self._basis, self._rows, self._values, self._weights = basis, rows, values, weights
        self._to_common, self._axes = to_common, _unit(axes)
        self._lifted = to_common @ np.vstack((rows.points.T, np.ones(len(values))))
        features = unit_features(basis, rows, weights)[0]
        self._span = solve_triangular(np.linalg.cholesky(gram(features)), features, lower=True, check_finite=False)
        self._target = self._unexplained(values)

    def products(self, ridges: Floats, derivatives: bool) -> Floats:
        """The mean products of: the values, the K ridges, and with `derivatives` the ridges' K(D + 1) derivatives."""
        along = ridges @ self._lifted
        plain = np.vstack((self._target, self._unexplained(_softplus(along))))
        if not derivatives:
            return plain @ plain.T / len(self._target)
        rates = (1 + np.tanh(along / 2)) / 2 * self._weights
        jacobian = (rates[:, None] * self._lifted).reshape(ridges.size, -1)
        smooth, mixed = jacobian @ self._span.T, jacobian @ plain.T
        blocks = [[plain @ plain.T, mixed.T], [mixed, jacobian @ jacobian.T - smooth @ smooth.T]]
        return np.block(blocks) / len(self._target)

    def guesses(self, ridges: Floats, seed: int) -> Floats:
        """A few new ridges, along the directions in which the residuals are most skewed."""
        taken = np.linalg.qr(self._unexplained(_softplus(ridges @ self._lifted)).T)[0].T
        points, residuals = self._rows.points.T, self._target - self._target @ taken.T @ taken
        pulls, chance = residuals * self._weights, np.random.default_rng(seed).normal(size=(3, len(points)))
        directions = np.vstack((points.T[np.argsort(-np.abs(pulls))[:3]], chance))
        for _ in range(3):
            directions = ((_unit(directions) @ points) ** 2 * pulls) @ points.T
        along = self._axes @ points
        skewed = self._axes[np.argsort(-np.abs((along * along * along) @ pulls))[:2]]
        directions = np.vstack((directions, skewed)) @ np.linalg.inv(self._to_common[:-1, :-1])
        directions = _unit(np.vstack((directions, ridges[-3:, :-1])))
        guesses = np.vstack([np.c_[steep * directions, np.full(len(directions), offset)] for steep, offset in _SHAPES])
        shapes = self._unexplained(_softplus(guesses @ self._lifted))
        floor = 1e-12 * np.sum(shapes**2, axis=1) + 1e-300
        gains = (shapes @ residuals) ** 2 / (np.sum((shapes - shapes @ taken.T @ taken) ** 2, axis=1) + floor)
        return guesses[np.argsort(-gains)[:4]]

    def fit(self, ridges: Floats, coefficients: Floats) -> Fit:
        """These ridges, each a row of w and b, plus a quadratic for what they leave."""
        rest = self._values - coefficients @ _softplus(ridges @ self._lifted)
        quadratic, local = fit_polynomial(self._basis, self._rows, rest, self._weights), ridges @ self._to_common
        return lambda rows: quadratic(rows) + coefficients @ _softplus(local[:, :-1] @ rows.points.T + local[:, -1:])

    def _unexplained(self, values: Floats) -> Floats:
        values = values * self._weights
        return values - values @ self._span.T @ self._span


class _Coefficients(NamedTuple):
    of_subsets: Floats  # (N, K)
    common: Floats  # (K,)
    inverses: Floats  # (N, K, K): of each subset's normal equations
    errors: Floats  # (N,): mean squared
    loss: float


def share_ridges(ask: Ask, subsets: int, dimension: int, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """In the driver: `count` ridges and each subset's coefficients. They are added two at a time, and all refined."""
    ridges, coefficients = np.empty((0, dimension + 1)), np.empty((subsets, 0))
    errors = _products(ask, ridges, np.ones(subsets), derivatives=False)[:, 0, 0] + 1e-20
    while len(ridges) < count:
        # A subset counts by how much of its error is removed, so that none is ignored for having a small one.
        precisions = 1 / (errors + 0.1 * np.median(errors))
        guessers = np.argsort(rng.exponential(size=subsets) / errors**0.5)[:_GUESSERS]
        guess = bind(Sample.guesses, ridges, int(rng.integers(2**32)))
        guesses = ask([guess if index in guessers else None for index in range(subsets)])
        ridges = np.vstack((ridges, *guesses))
        products = _products(ask, ridges, precisions, derivatives=False)
        ridges = ridges[_with_best_two(products, coefficients.shape[1])]
        ridges, solved = _refined(ask, ridges, precisions, _STEPS if len(ridges) < count else _LAST_STEPS)
        coefficients, errors = solved.of_subsets, solved.errors.clip(min=0) / precisions + 1e-20
    return ridges, coefficients


def _products(ask: Ask, ridges: Floats, precisions: Floats, *, derivatives: bool) -> Floats:
    return np.array(ask([bind(Sample.products, ridges, derivatives)] * len(precisions))) * precisions[:, None, None]


def _with_best_two(products: Floats, old: int) -> list[int]:
    """The old ridges, and the two others that remove the most error."""
    chosen, floors = list(range(old)), 1e-10 * np.einsum("jkk->jk", products) + 1e-300
    for place in range(old + 2):
        variances = np.einsum("jkk->jk", products).clip(min=0) + floors
        if place >= old:
            gains = np.sum(products[:, 0, 1:] ** 2 / variances[:, 1:], axis=0)
            gains[chosen] = -1
            chosen.append(int(gains.argmax()))
        column = products[:, :, 1 + chosen[place]]
        products = products - column[:, :, None] * (column / variances[:, 1 + chosen[place], None])[:, None]
    return chosen


def _refined(ask: Ask, ridges: Floats, precisions: Floats, steps: int) -> tuple[Floats, _Coefficients]:
    """Levenberg-Marquardt steps on the ridges. The coefficients are linear, and are solved for at each."""
    (count, width), damping = ridges.shape, 1e-2
    products = _products(ask, ridges, precisions, derivatives=True)
    sizes = np.einsum("jkk->k", products[:, 1 : 1 + count, 1 : 1 + count]) / len(products) + 1e-100
    first = _coefficients(products, 1e-2 * sizes)
    penalties = _ALIKE / (np.median(first.of_subsets**2, axis=0) + first.common**2 + 1e-3 / sizes)
    solved = _coefficients(products, penalties)
    for _ in range(steps):
        scales, derivatives = np.repeat(solved.of_subsets, width, axis=1), products[:, 1 + count :]
        shared = derivatives[:, :, 1 : 1 + count]
        curvatures = derivatives[:, :, 1 + count :] - shared @ solved.inverses @ shared.mT
        curvature = np.einsum("ja,jab,jb->ab", scales, curvatures, scales)
        gradient = np.sum(scales * (derivatives[:, :, 0] - (shared @ solved.of_subsets[:, :, None])[:, :, 0]), axis=0)
        stiffness = np.abs(np.diag(curvature)).reshape(count, width).mean(axis=1)
        stiffness = np.diag(np.repeat(stiffness + 0.01 * stiffness.mean() + 1e-100, width))
        moved = ridges + np.linalg.solve(curvature + damping * stiffness, gradient).reshape(count, width)
        there = _products(ask, moved, precisions, derivatives=True)
        if (trial := _coefficients(there, penalties)).loss < solved.loss:
            stalled = trial.loss > 0.995 * solved.loss and damping < 1e-4
            ridges, products, solved, damping = moved, there, trial, max(damping / 5, 1e-10)
            if stalled:
                break
        else:
            damping *= 8
    return ridges, solved


def _coefficients(products: Floats, penalties: Floats) -> _Coefficients:
    """Least squares for each subset, with a penalty on its coefficients' distance from common ones."""
    count, tie = len(penalties), np.diag(penalties)
    grams, pulls = products[:, 1 : 1 + count, 1 : 1 + count], products[:, 1 : 1 + count, :1]
    inverses: Any = np.linalg.inv(grams * (1 + 1e-11 * np.eye(count)) + tie)
    common = np.linalg.solve((inverses @ grams).sum(axis=0) + 1e-4 * np.eye(count), (inverses @ pulls).sum(axis=0))
    fits = inverses @ (pulls + tie @ common)
    errors = products[:, 0, 0] + (fits.mT @ (grams @ fits - 2 * pulls))[:, 0, 0]
    loss = errors.sum() + penalties @ (np.sum((fits - common) ** 2, axis=0) + 1e-4 * common**2)[:, 0]
    return _Coefficients(fits[:, :, 0], common[:, 0], inverses, errors, float(loss))


def _unit(rows: Floats) -> Floats:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(min=1e-150)


def _softplus(values: Floats) -> Floats:
    return np.maximum(values, 0) + np.log1p(np.exp(-np.minimum(np.abs(values), 100)))
