"""A PyMC model as a translation. PyMC derives the log density's graph, and JAX evaluates it."""

import re
import sys
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pymc
import pytensor.tensor as tensor
from pymc.distributions.dist_math import check_parameters
from pymc.initial_point import make_initial_point_fn
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph import ancestors

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.inference.models.backends.pymc_lock import without_compiler
from raybary.inference.models.backends.pytensor_tracing import traceable
from raybary.inference.models.backends.translation import (
    PRIOR_DRAWS,
    Outputs,
    Role,
    Shape,
    Site,
    Translation,
    Variable,
    refuse_discrete,
)

_UNNORMALISED = "(Half)?Flat|I?CAR|_?LKJ|CustomDist"  # by the names of their operations
_ROUND_TRIP = 1e-3  # stored draws are rounded, so a simplex's do not quite sum to one


def translate(source: Any, data: Any, constrained: bool) -> Translation:
    """The source is a `pm.Model`, a `bambi.Model`, or a function of the data that returns one."""
    with without_compiler(), jax.enable_x64(True):
        model = source if isinstance(source, pymc.Model) or is_bambi(source) else source(data)
        if is_bambi(model):
            from raybary.inference.models.backends.from_bambi import translate_bambi

            return translate_bambi(model, constrained, _translate)
        if not isinstance(model, pymc.Model):
            raise InputError(f"The function returns a {type(model).__name__}. End it with: return model")
        return _translate(model, constrained)


def is_bambi(model: Any) -> bool:
    return "bambi" in sys.modules and isinstance(model, sys.modules["bambi"].Model)


def _translate(model: pymc.Model, constrained: bool) -> Translation:
    _refuse_minibatches(model)
    transforms = {one: to for one in model.free_RVs if (to := model.rvs_to_transforms.get(one)) is not None}
    values = dict(model.rvs_to_values) | {one: one.type(name=one.name) for one in transforms if constrained}
    terms, shown, inverses = _graphs(model, values, transforms, constrained)
    free = _continuous(model, values, terms, shown)

    lengths = model.eval_rv_shapes()
    coordinates = {one.name: tuple(map(int, lengths[values[one].name])) for one in free}
    others = {("value", name): one for name, one in shown.items()} | {
        ("free", name): one for name, one in inverses.items()
    }
    function = traceable({values[one]: coordinates[one.name] for one in free}, terms, others)

    def evaluate(point: Mapping[str, Any]) -> Outputs:
        arrays = {key: jnp.asarray(one) for key, one in function(*(point[name] for name in coordinates)).items()}
        return Outputs(
            {site: arrays[site] for site in terms},
            {name: arrays["value", name] for name in shown},
            {name: arrays["free", name] for name in coordinates if name in inverses},
        )

    point = {name: np.zeros(shape) for name, shape in coordinates.items()}
    arrays = jax.eval_shape(lambda point: evaluate(point).values, point)
    variables = {name: variable_of(model, name, arrays[name].shape) for name in shown}
    return Translation(coordinates, evaluate, variables, partial(_starts, model, free), _unnormalised(model))


def _graphs(
    model: pymc.Model, values: dict[Any, Any], transforms: dict[Any, Any], constrained: bool
) -> tuple[dict[Site, Any], dict[str, Any], dict[str, Any]]:
    """The terms, the variables, and the unconstrained values if the coordinates are constrained."""
    applied = {} if constrained else transforms

    def of_values(graphs: dict[Any, Any]) -> dict[Any, Any]:
        replaced = replace_rvs_by_values(list(graphs.values()), rvs_to_values=values, rvs_to_transforms=applied)
        return dict(zip(graphs, map(plain, replaced), strict=True)) if graphs else {}

    random = [*model.free_RVs, *model.observed_RVs]
    logs = transformed_conditional_logp(random, rvs_to_values=values, rvs_to_transforms=applied, jacobian=False)
    roles = [Role.PRIOR] * len(model.free_RVs) + [Role.OBSERVED] * len(model.observed_RVs)
    terms = {(role, one.name): plain(log) for role, one, log in zip(roles, random, logs, strict=True)}
    terms |= of_values(
        {(Role.OBSERVED, one.name): one for one in model.potentials}
        | {(Role.JACOBIAN, one.name): to.log_jac_det(values[one], *one.owner.inputs) for one, to in applied.items()}
    )
    shown = of_values({one.name: one for one in [*model.free_RVs, *model.deterministics]})
    if not constrained:
        return terms, shown, {}
    forward = {one: to.forward(one, *one.owner.inputs) for one, to in transforms.items()}
    inverses = of_values({one.name: forward.get(one, one) for one in model.free_RVs})
    for name, back in of_values(
        {v.name: to.backward(forward[v], *v.owner.inputs) for v, to in transforms.items()}
    ).items():
        # A transform such as `ordered` narrows the support, and the distribution does not know it.
        returns = tensor.le(abs(back - shown[name]), _ROUND_TRIP * (1 + abs(shown[name])))
        terms[Role.PRIOR, name] = check_parameters(terms[Role.PRIOR, name], returns, ~tensor.isnan(inverses[name]))
    return terms, shown, inverses


def _unnormalised(model: pymc.Model) -> list[str]:
    """`ordered` keeps a prior to a part of its support, and does not scale it up."""

    def is_normalised(variable: Any) -> bool:
        transform = model.rvs_to_transforms.get(variable)
        kinds = [type(one).__name__ for one in getattr(transform, "transform_list", [transform])]
        return "Ordered" not in kinds and not re.match(_UNNORMALISED, type(variable.owner.op).__name__)

    return [one.name for one in model.basic_RVs if not is_normalised(one)] + [one.name for one in model.potentials]


def plain(variable: Any) -> Any:
    """Without the names that `pymc.dims` gives to axes."""
    return variable.values if hasattr(variable.type, "dims") else variable


def _continuous(model: pymc.Model, values: dict[Any, Any], terms: dict[Site, Any], shown: dict[str, Any]) -> list[Any]:
    """The parameters. Missing counts on which nothing depends sum to one, so they leave `terms` and `shown`."""
    for one in model.free_RVs:
        if one.dtype.startswith("float"):
            continue
        del terms[Role.PRIOR, one.name]
        if not one.name.endswith("_unobserved") or values[one] in ancestors(terms.values()):
            raise refuse_discrete(one.name, "pm.Mixture")
        for name in [name for name, graph in shown.items() if values[one] in ancestors([graph])]:
            del shown[name]
    return [one for one in model.free_RVs if one.name in shown]


def _refuse_minibatches(model: pymc.Model) -> None:
    for one in [*model.basic_RVs, *model.potentials]:
        graph = ancestors([one, model.rvs_to_values.get(one, one)])
        if any(part.owner and type(part.owner.op).__name__.startswith("Minibatch") for part in graph):
            raise InputError(
                f"{one.name!r} uses pm.Minibatch or total_size, so the model sees a random minibatch and NUTS cannot "
                "sample it. Give it all the rows, and leave total_size out: they are shared among the parts anyway."
            )


def variable_of(model: pymc.Model, name: str, shape: Shape) -> Variable:
    given = list(model.named_vars_to_dims.get(name) or ())
    names = tuple((given[axis : axis + 1] or [None])[0] or f"{name}_dim_{axis}" for axis in range(len(shape)))
    labels = (model.coords.get(axis) or () for axis in names)
    return Variable(
        shape, names, tuple(one if len(one) == n else range(n) for one, n in zip(labels, shape, strict=True))
    )


def _starts(model: pymc.Model, free: list[Any]) -> Iterator[dict[str, Floats]]:
    improper = {one for one in free if type(one.owner.op).__name__ in ("FlatRV", "HalfFlatRV")}
    drawn = {"overrides": {one: "prior" for one in free if one not in improper}, "jitter_rvs": improper}
    for options, count in (({}, 1), (drawn, PRIOR_DRAWS)):
        try:
            with without_compiler():
                function = make_initial_point_fn(model=model, **options)
                points = [function(seed) for seed in range(count)]
        except Exception:  # not every prior can be drawn from, and a start is only a suggestion
            continue
        for point in points:
            yield {one.name: np.array(point[model.rvs_to_values[one].name], float) for one in free}
