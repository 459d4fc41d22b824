"""A PyTensor graph as a function that JAX can trace and differentiate, with a callback where it needs one."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from pytensor.graph import ancestors
from pytensor.tensor.random.type import RandomType

from raybary.errors import InputError
from raybary.inference.models.backends.pytensor_callback import as_callback
from raybary.inference.models.backends.pytensor_in_jax import evaluate, stabilised
from raybary.inference.models.backends.translation import Shape, Site


def traceable(
    inputs: dict[Any, Shape], terms: dict[Site, Any], others: dict[Any, Any]
) -> Callable[..., dict[Any, Any]]:
    """From the inputs' values to the outputs', by their keys. Only the terms need a gradient."""
    graph = stabilised(list(inputs), [*terms.values(), *others.values()])
    outputs = dict(zip([*terms, *others], graph.outputs, strict=True))
    point = [np.full(shape, 0.5) for shape in inputs.values()]

    def in_jax(keys: Sequence[Any]) -> Callable[..., list[Any]] | None:
        def arrays(*arguments: Any) -> list[Any]:
            return [jnp.asarray(one, float) for one in evaluate(graph, arguments, [outputs[key] for key in keys])]

        if _is_random([outputs[key] for key in keys]):
            return None
        try:
            function = jaxpr_as_fun(jax.make_jaxpr(arrays)(*point))
            jax.eval_shape(jax.grad(partial(_total, function, [key in terms for key in keys])), point)
        except Exception:  # a missing form may raise anything. A fault of the model's is raised again below
            return None
        return function

    if whole := in_jax(list(outputs)):
        return lambda *arguments: dict(zip(outputs, whole(*arguments), strict=True))
    hard = [key for key in outputs if not in_jax([key])]
    for site in terms:
        if _is_random([outputs[site]]):
            raise InputError(
                f"The log density of {site[1]!r} is random, as a pm.Simulator's is, and NUTS needs a fixed one. "
                "Give it a likelihood, or write a Model with a `sample` of your own."
            )
    easy = [key for key in outputs if key not in hard]
    shapes = [np.shape(one) for one in evaluate(graph, point, [outputs[key] for key in hard])]
    callback = as_callback(
        graph.inputs[: len(inputs)], [outputs[key] for key in hard], shapes, len(terms.keys() & hard)
    )
    rest = in_jax(easy)
    assert rest is not None
    return lambda *arguments: dict(zip([*easy, *hard], [*rest(*arguments), *callback(*arguments)], strict=True))


def _is_random(outputs: Sequence[Any]) -> bool:
    return any(isinstance(one.type, RandomType) for one in ancestors(outputs))


def _total(function: Callable[..., list[Any]], wanted: list[bool], point: list[Any]) -> Any:
    return sum((jnp.sum(one) for one, is_term in zip(function(*point), wanted, strict=True) if is_term), 0.0)
