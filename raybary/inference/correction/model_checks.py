"""Check the model against the draws. A wrong model would give a wrong posterior, and every diagnostic would pass."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import chdtri

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.inference.correction.dependence import some_draws, used_coordinates
from raybary.inference.correction.model_density import ModelDensity
from raybary.inference.models.part import ModelPart
from raybary.inference.preprocessing import Columns, Reader, Space, Subsets
from raybary.inference.settings import Settings
from raybary.inference.statistics.contrast import Evidence, contrast, pooled
from raybary.measures import Table
from raybary.owners.pool import Held

_CHANCE = 1e-7  # of a false alarm in a subset. Chains that mix badly make it larger
_TOLERATED_SHIFT = 0.5  # of a subset's standard deviations
_TOLERATED_POWER = 1.5
_FAR, _MOST_TRIED = 1e6, 20
_PRIOR_REMEDY = "Return the log prior, and not its negative."
_PAIRS = 2400  # of a draw and a neighbour, in each subset
_COMPARED = 15  # draws of each subset, by which the order of the data is judged


class Reading(NamedTuple):
    """What one subset's draws say of the model."""

    sharpness: float  # the likelihood's power in the draws, over the power that it should have: 1 is right
    error: float  # of `sharpness`
    shifts: Floats  # (D,): how far the draws lie from where the model puts them, in their standard deviations
    misplaced: bool


def refuse_unlike_models(parts: Held[ModelPart], columns: Columns, labels: Sequence[str]) -> None:
    """The prior is taken from the first part, so it must be that of every run's parameters."""
    first, *others = [[]] if columns.present.all() else parts.all(ModelPart.parameter_names)
    for label, names in zip(labels[1:], others, strict=False):
        if differing := sorted({*first} ^ {*names}):
            raise InputError(
                f"The model has other parameters with {label} than with {labels[0]}, such as {differing[0]!r}. "
                "Give the model and its data to fit, which needs no runs. Or leave them out, and give prior (--prior)."
            )


def checked_model(subsets: Subsets, parts: Held[ModelPart], labels: Sequence[str], seed: int) -> ModelDensity:
    """The model's density, or an InputError that names its mistake. The `labels` are the data's."""
    settings, readers = subsets.settings, subsets.columns.readers
    used = parts.with_draws([partial(used_coordinates, reader, subsets.coordinates) for reader in readers])
    active = np.flatnonzero(np.any(used, axis=0))
    if not len(active):
        raise InputError("The model gives the same value whatever the parameters. Compute it from theta.")
    space = Space.of(subsets, active)
    _refuse_rising_prior(subsets, space, lambda values: parts.first(ModelPart.log_prior, values))

    powers = [np.array(settings.powers(j)) for j in range(len(labels))]
    spaces, positions = zip(*map(space.within, subsets.columns.present), strict=True)
    effective = [float(np.median(one.effective[space.columns])) for one in subsets.surveys]
    evidence = parts.with_draws(
        [partial(_evidence, reader, spaces[j], powers[j], effective[j], (seed, j)) for j, reader in enumerate(readers)]
    )
    spreads = [_spread(subsets, spaces[index], index) for index in range(len(labels))]
    whole = pooled([one.embedded(at, len(active)) for one, at in zip(evidence, positions, strict=True)])
    readings = list(map(_read, evidence, powers, spreads))

    sharpness = float(np.median([one.sharpness for one in readings]))
    error = 1.25 * float(np.median([one.error for one in readings])) / len(readings) ** 0.5
    misplaced = [index for index, one in enumerate(readings) if one.misplaced]
    in_place = len(misplaced) <= len(readings) / 2
    if sharpness < -4 * error and in_place:
        raise InputError(
            "log_likelihood has the wrong sign: it is lowest where the draws are densest. Return the log likelihood, "
            "and not its negative or a deviance."
        )
    wrong_power = not 1 / _TOLERATED_POWER < sharpness < _TOLERATED_POWER and abs(sharpness - 1) > 5 * error
    if not wrong_power and _negative_prior(whole, evidence, powers, spreads):
        raise InputError(f"log_prior has the wrong sign: the draws fit its negative. {_PRIOR_REMEDY}")
    # Data in the wrong order can also look too sharp, but by a different amount in each subset.
    alike = np.median([abs(one.sharpness - sharpness) - one.error for one in readings]) < 0.1 * abs(sharpness)
    if (misplaced or wrong_power) and not settings.fitted and not (wrong_power and in_place and alike):
        _refuse_another_order(subsets, parts, labels)
    if wrong_power and sharpness > 4 * error and in_place:
        raise InputError(_power_mistake(1 / sharpness, settings))
    if misplaced or wrong_power:
        worst = max(misplaced or range(len(labels)), key=lambda index: np.abs(readings[index].shifts).max())
        raise InputError(_other_mistake(subsets, spaces[worst], labels, worst, readings[worst]))
    return ModelDensity(parts, space)


def _evidence(
    reader: Reader, space: Space, powers: Floats, effective: float, seed: Sequence[int], part: ModelPart, table: Table
) -> Evidence:
    """In an owner: for the powers of the likelihood and of the prior in the density that was sampled."""

    def terms(points: Floats) -> tuple[Floats, Floats]:
        values, jacobians = space.values(points)
        logs = np.full((len(points), 2), -np.inf)
        logs[np.isfinite(jacobians), 1] = part.log_prior(values[np.isfinite(jacobians)])
        logs[np.isfinite(logs[:, 1]), 0] = part.log_likelihood(values[np.isfinite(logs[:, 1])])
        return logs, jacobians

    rng = np.random.default_rng(seed)
    return contrast(space.points(some_draws(reader, table), rng), terms, powers, _PAIRS, effective, rng)


def _spread(subsets: Subsets, space: Space, index: int) -> Floats:
    """The covariance of a subset's draws within its modes."""
    within = sum(mode.sketches[index].share * mode.sketches[index].covariance for mode in subsets.modes)
    return np.asarray(within)[np.ix_(space.active, space.active)] / subsets.settings.narrowing[index] ** 2


def _read(evidence: Evidence, powers: Floats, spread: Floats) -> Reading:
    """The draws only start the correction, so they may have had the prior split, whole or left out."""
    dimension, readings = len(spread), []
    for prior_power in dict.fromkeys((powers[1], 1.0, 0.0)):
        free, covariance = evidence.freed(
            np.r_[powers[0], prior_power, np.zeros(dimension)], [0, *range(2, 2 + dimension)]
        )
        tilt, sd = free[1:], np.sqrt(np.diag(spread)).clip(min=1e-60)
        errors = np.sqrt(np.diag(covariance))[1:]
        surprise = float(
            (tilt / errors) @ np.linalg.solve(covariance[1:, 1:] / errors / errors[:, None], tilt / errors)
        )
        misplaced = surprise > 1.5 * chdtri(dimension, _CHANCE) and tilt @ spread @ tilt > _TOLERATED_SHIFT**2
        reading = Reading(free[0] / powers[0], covariance[0, 0] ** 0.5 / powers[0], spread @ tilt / sd, bool(misplaced))
        readings.append((surprise, reading))
    return min(readings, key=lambda pair: pair[0])[1]


def _negative_prior(
    whole: Evidence, evidence: Sequence[Evidence], powers: Sequence[Floats], spreads: Sequence[Floats]
) -> bool:
    free, covariance = whole.freed(np.zeros(len(whole.pull)), [0, 1])
    negated = zip(evidence, np.multiply(powers, [1, -1]), spreads, strict=True)
    # Another mistake can look like this one, but then the prior's power is not just the negative of the right one.
    negative = abs(free[1] / np.mean(powers, axis=0)[1] + 1) < 0.5 and free[1] < -5 * covariance[1, 1] ** 0.5
    return bool(negative) and not any(_read(*subset).misplaced for subset in negated)


def _refuse_rising_prior(subsets: Subsets, space: Space, prior: Callable[[Floats], Floats]) -> None:
    """The draws cannot show a weak prior's sign. But no log prior is an upward parabola, or grows without limit."""
    ties, supports = space.coordinates.ties, space.coordinates.supports
    for position in space.active[:_MOST_TRIED]:
        free, column = np.tile(space.resting, (6, 1)), ties.free[position]
        free[:4, position] = np.linspace(subsets.surveys[0].lowest[column], subsets.surveys[0].highest[column], 4)
        free[4:, position] += np.array([-_FAR, _FAR]) * (1 + abs(space.resting[position]))
        values, logs = ties.complete(free), np.full(6, np.nan)
        allowed = ~np.any([supports[one].excludes(values[:, one]) for one in space.columns], axis=0)
        logs[allowed] = prior(values[allowed]) if not supports[column].step else np.nan
        with np.errstate(invalid="ignore"):
            first, second = np.diff(logs[:4], 2)
        parabola = first > 1e-11 * np.abs(logs[:4]).max() and abs(second - first) < 1e-4 * first
        if parabola or np.any(logs[4:] > logs[1] + 1000):
            name = space.coordinates.names[column]
            raise InputError(f"log_prior has the wrong sign: it rises towards the tails of {name!r}. {_PRIOR_REMEDY}")


def _refuse_another_order(subsets: Subsets, parts: Held[ModelPart], labels: Sequence[str]) -> None:
    """Each part of the data should have its highest likelihood at its own subset's draws."""
    draws = subsets.owners.inspect([partial(some_draws, reader) for reader in subsets.columns.readers])
    draws = [some[np.linspace(0, len(some) - 1, _COMPARED).astype(np.int64)] for some in draws]
    logs = np.nan_to_num(parts.all(ModelPart.log_likelihood, np.vstack(draws)), nan=-1e100, neginf=-1e100)
    logs = np.median(logs.reshape(len(labels), len(labels), _COMPARED), axis=2)
    given, partners = linear_sum_assignment(logs, maximize=True)
    shortfalls = logs.max(axis=1, keepdims=True) - logs
    before, after = shortfalls[given, given], shortfalls[given, partners]
    if after.sum() < before.sum() / 2:
        worst, sampled = int(np.argmax(before - after)), [one.label for one in subsets.surveys]
        raise InputError(
            f"The data are in another order than the subsets: {labels[worst]} was given for {sampled[worst]}, but "
            f"it fits the draws of {sampled[partners[worst]]}. Give both in the same order. A pattern lists its files "
            "by name, so 10 comes before 2."
        )


def _power_mistake(times: float, settings: Settings) -> str:
    plain, fitted = settings.unpowered, settings.fitted
    in_fit = " Check that sample raises the likelihood to the power that it is given."
    draws = f"the draws of {len(settings.weights)} {settings.likelihood} subsets"
    if times < 1:
        other = in_fit if fitted else " If the subsets were powered, set likelihood='powered'." if plain else ""
        return (
            f"log_likelihood is {1 / times:.3g} times too flat for {draws}. Return the sum over the rows and not their "
            f"mean, and check that the data have all their rows.{other}"
        )
    other = (
        in_fit if fitted else "" if plain else " If the subsets were not powered, set likelihood='plain' or 'separate'."
    )
    return (
        f"log_likelihood seems to be powered already: it is {times:.3g} times too sharp for {draws}. Return the sum "
        f"over one part's rows with no power, and check that it is the model that was sampled.{other}"
    )


def _other_mistake(subsets: Subsets, space: Space, labels: Sequence[str], worst: int, reading: Reading) -> str:
    column = int(np.abs(reading.shifts).argmax())
    order = subsets.settings.advice("that the data are in the subsets' order, ", "")
    return (
        f"The model does not describe the draws of {subsets.surveys[worst].label}: with {labels[worst]}, it puts "
        f"{space.names[column]!r} elsewhere. Check that it is the model that was sampled, with the same names and "
        f"units and no Jacobian, {order}and that the chains converged."
    )
