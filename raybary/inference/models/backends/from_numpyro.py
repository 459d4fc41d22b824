"""A NumPyro model as a translation.

Its coordinates are not known until it has run. So it is traced with placeholders, which then become the trace's inputs.
Only control flow and `obs_mask` need a second trace.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from numpyro import handlers
from numpyro.primitives import Messenger

from raybary.common.arrays import Floats, Mask
from raybary.inference.models.backends import numpyro_sites as sites
from raybary.inference.models.backends.arguments import with_data
from raybary.inference.models.backends.numpyro_run import Run, chosen, placeholder, tracing
from raybary.inference.models.backends.translation import (
    PRIOR_DRAWS,
    UNOPTIMISED,
    Outputs,
    Role,
    Translation,
    refuse_discrete,
)
from raybary.inference.models.graphs.nodes import double


def bound(function: Callable[..., Any], data: Any) -> Callable[[], Any]:
    inner = function
    while isinstance(inner, Messenger) and inner.fn is not None:  # as after @handlers.reparam(...)
        inner = inner.fn
    return with_data(function, data, inner)


def translate(function: Callable[..., Any], data: Any, constrained: bool) -> Translation:
    model = bound(function, data)
    with double():
        first = Run(model, constrained, {})
        replay = _traced(first)
        missing = {}
        if first.masks:
            zeros = {name: np.zeros(shape) for name, shape in first.shapes.items()}
            masks = jax.jit(lambda: replay(zeros)[1], compiler_options=UNOPTIMISED)()
            missing = {name: np.asarray(mask) for name, mask in masks.items()}
    shapes, variables = dict(first.shapes), first.variables
    for name, mask in missing.items():
        shapes[name] = (count := int(mask.sum()), *shapes[name][mask.ndim :])
        variables[name] = sites.variable_of_missing(name, mask, (count, *variables[name].shape[mask.ndim :]))
        if not count:
            del shapes[name], variables[name]

    def evaluate(point: Mapping[str, Any]) -> Outputs:
        if missing or first.control_flow:
            return Run(model, constrained, missing, point).outputs()
        return replay(point)[0]

    translation = Translation(shapes, evaluate, variables, partial(_prior_draws, model, missing), first.unnormalised)
    return reduce(_without_missing_counts, [name for name in shapes if name in first.discrete], translation)


def _traced(run: Run) -> Callable[[Mapping[str, Any]], tuple[Outputs, dict[str, Any]]]:
    """The outputs and the masks, from a point."""
    keys: list[list[Any]] = []  # JAX would sort a dict's

    def flat() -> list[list[Any]]:
        dicts: list[dict[Any, Any]] = [*run.outputs(), run.masks]
        keys.extend(map(list, dicts))
        return [list(one.values()) for one in dicts]

    traced = jax.make_jaxpr(flat)()
    inputs = {one.params["name"]: one.outvars[0] for one in traced.eqns if one.primitive is placeholder}
    jaxpr = traced.jaxpr.replace(
        constvars=[*traced.jaxpr.constvars, *inputs.values()],
        eqns=[one for one in traced.eqns if one.primitive is not placeholder],
    )

    def replay(point: Mapping[str, Any]) -> tuple[Outputs, dict[str, Any]]:
        arrays = iter(jaxpr_as_fun(ClosedJaxpr(jaxpr, [*traced.consts, *(point[name] for name in inputs)]))())
        terms, values, unconstrained, masks = ({key: jnp.asarray(next(arrays)) for key in some} for some in keys)
        return Outputs(terms, values, unconstrained), masks

    return replay


def _without_missing_counts(translation: Translation, name: str) -> Translation:
    """Discrete outcomes that are missing sum to one, if no other term depends on them."""
    shapes = dict(translation.coordinates)
    zeros, prior_site = np.zeros(shapes.pop(name)), (Role.PRIOR, name)
    keys: list[Any] = []

    def flat(counts: Any, point: dict[str, Any]) -> list[Any]:
        terms, values, _ = translation.evaluate(point | {name: counts})
        keys.extend([*terms, *values])
        return [*terms.values(), *values.values()]

    with double():
        jaxpr = jax.make_jaxpr(flat)(zeros, {other: np.zeros(shape) for other, shape in shapes.items()}).jaxpr
    reached = {id(jaxpr.invars[0])}
    for equation in jaxpr.eqns:
        if not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    dropped = {key for key, output in zip(keys, jaxpr.outvars, strict=True) if id(output) in reached}
    if dropped - {prior_site, *translation.variables}:
        raise refuse_discrete(name, "MixtureSameFamily")

    def kept(items: Any) -> dict[Any, Any]:
        return {key: item for key, item in items.items() if key not in dropped}

    def evaluate(point: Mapping[str, Any]) -> Outputs:
        return Outputs(*map(kept, translation.evaluate({**point, name: zeros})))

    return translation._replace(coordinates=shapes, evaluate=evaluate, variables=kept(translation.variables))


def _prior_draws(model: Callable[[], Any], missing: dict[str, Mask]) -> Iterator[dict[str, Floats]]:
    def value_of(site: dict[str, Any]) -> Any:
        if not sites.is_latent(site):
            return None
        key, shape = site["kwargs"]["rng_key"], site["kwargs"]["sample_shape"] or ()
        try:
            return site["fn"].sample(key, shape)
        except NotImplementedError:  # an improper prior
            transform = sites.transform_of(site)
            return transform(jax.random.normal(key, transform.inverse_shape(site["fn"].shape(shape))))

    def draw(seed: Any) -> dict[str, Any]:
        with tracing:
            seeded = handlers.seed(model, jax.random.key(seed))
            trace = handlers.trace(handlers.substitute(seeded, substitute_fn=value_of)).get_trace()
        return {
            name: chosen(sites.transform_of(site).inv(site["value"]), missing.get(name))
            for name, site in trace.items()
            if sites.is_latent(site) and not site["fn"].support.is_discrete and np.any(missing.get(name, True))
        }

    compiled = jax.jit(draw, compiler_options=UNOPTIMISED)
    for seed in range(PRIOR_DRAWS):
        with double():
            point = {name: np.asarray(value, float) for name, value in compiled(seed).items()}
        yield point
