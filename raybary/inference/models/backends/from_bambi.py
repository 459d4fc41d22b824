"""A Bambi model as a translation: that of its PyMC model, with the variables that `bambi.Model.fit` would return."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp

from raybary.common.arrays import Floats
from raybary.inference.models.backends.translation import Outputs, Translation, Variable


class _Centring(NamedTuple):
    """Bambi samples the intercept of centred predictors, and reports that of the predictors as they are."""

    terms: list[str]
    means: Floats  # of their columns

    def shift(self, values: Mapping[str, Any], intercept: str) -> Any:
        shape = jnp.shape(values[intercept])  # a categorical family has one for each level
        return self.means @ jnp.concatenate([jnp.reshape(values[term], (-1, *shape)) for term in self.terms])


def translate_bambi(model: Any, constrained: bool, translate_pymc: Callable[[Any, bool], Translation]) -> Translation:
    if not model.built:
        (model := copy.copy(model)).build()
    built, centrings = model.backend.model, _centrings(model)
    inner = translate_pymc(built, constrained)
    hidden = {one.name for one in built.deterministics} & set(model.family.likelihood.params)
    shown = {name: one for name, one in inner.variables.items() if name not in hidden and not name.endswith("_offset")}
    dimensions = sorted(built.coords, key=lambda name: name.endswith("__factor_dim"))
    orders = {name: _order(variable, dimensions) for name, variable in shown.items()}

    def evaluate(point: Mapping[str, Any]) -> Outputs:
        if constrained:  # then the coordinates are what the user sees
            point = {name: _undo(array, orders.get(name, ())) for name, array in point.items()}
            point |= {name: point[name] + one.shift(point, name) for name, one in centrings.items()}
        outputs = inner.evaluate(point)
        values = outputs.values
        values = values | {name: values[name] - one.shift(values, name) for name, one in centrings.items()}
        return outputs._replace(values={name: jnp.transpose(values[name], order) for name, order in orders.items()})

    variables = {name: _transposed(variable, orders[name]) for name, variable in shown.items()}
    coordinates = inner.coordinates
    if constrained:
        coordinates = {name: variables[name].shape if name in shown else shape for name, shape in coordinates.items()}
    return inner._replace(coordinates=coordinates, evaluate=evaluate, variables=variables)


def _centrings(model: Any) -> dict[str, _Centring]:
    """By the intercept's name. Each distributional component has its own."""
    return {
        _name(built.component.intercept_term): _Centring(
            [_name(term) for term in built.component.common_terms.values()], design.mean(0)
        )
        for built in model.backend.distributional_components.values()
        if (design := built.design_matrix_without_intercept) is not None
    }


def _name(term: Any) -> str:
    return term.alias or term.name


def _order(variable: Variable, dimensions: list[str]) -> tuple[int, ...]:
    """Bambi puts the axes of all its variables in one order, with the groups last."""
    ranks = [dimensions.index(name) if name in dimensions else len(dimensions) for name in variable.dimensions]
    return tuple(sorted(range(len(ranks)), key=ranks.__getitem__))


def _transposed(variable: Variable, order: tuple[int, ...]) -> Variable:
    fields: list[Any] = list(variable)
    return Variable._make(tuple(field[axis] for axis in order) for field in fields)


def _undo(array: Any, order: tuple[int, ...]) -> Any:
    return jnp.moveaxis(array, tuple(range(len(order))), order)
