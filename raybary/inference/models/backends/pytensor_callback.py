"""For what JAX cannot compute or differentiate: a call back to PyTensor's compiled function.

It has a gradient in reverse mode only, and computes all the rows whichever are wanted.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pymc
import pytensor
import pytensor.tensor

from raybary.errors import InputError
from raybary.inference.models.backends.pymc_lock import quietly
from raybary.inference.models.backends.translation import Shape


def as_callback(
    inputs: Sequence[Any], outputs: Sequence[Any], shapes: Sequence[Shape], terms: int
) -> Callable[..., list[Any]]:
    """Only the first `terms` outputs have a gradient. Nothing is compiled until it is called for."""
    outputs = [one.astype("float64") for one in outputs]

    def gradient() -> tuple[list[Any], Any]:
        cotangents = [one.type() for one in outputs[:terms]]
        total = sum(
            ((one * weight).sum() for one, weight in zip(outputs, cotangents, strict=False)), pytensor.tensor.zeros(())
        )
        try:
            return [*inputs, *cotangents], pytensor.grad(total, list(inputs), disconnected_inputs="ignore")
        except (NotImplementedError, pytensor.gradient.NullTypeGradError) as error:
            raise InputError(
                f"PyTensor cannot differentiate the model's log density, and NUTS needs its gradient: {error}. "
                "Give that operation a gradient, or write a Model with a `sample` of your own."
            ) from error

    forward, backward = _on_host(lambda: (list(inputs), outputs)), _on_host(gradient := cache(gradient))

    @jax.custom_vjp
    def call(*arrays: Any) -> list[Any]:
        return forward(shapes, arrays)

    def pull_back(arrays: Sequence[Any], cotangents: Sequence[Any]) -> tuple[Any, ...]:
        with quietly():
            gradient()  # an error inside a callback would lose its type
        return tuple(backward([one.shape for one in arrays], [*arrays, *cotangents[:terms]]))

    call.defvjp(lambda *arrays: (forward(shapes, arrays), arrays), pull_back)
    return call


def _on_host(graph: Callable[[], tuple[list[Any], list[Any]]]) -> Callable[[Sequence[Shape], Sequence[Any]], list[Any]]:
    """Callbacks run on threads where JAX is in single precision, so each double travels as two integers."""

    @cache
    def compiled() -> Any:
        return pymc.compile(*graph(), random_seed=0, on_unused_input="ignore")

    def host(*halves: Any) -> list[np.ndarray]:
        arrays = [np.array(one, order="C").view(np.float64)[..., 0] for one in halves]
        with quietly():
            function = compiled()
            typed = [one.astype(to.variable.dtype) for one, to in zip(arrays, function.maker.inputs, strict=False)]
            return [np.array(one, np.float64, order="C")[..., None].view(np.uint32) for one in function(*typed)]

    def call(shapes: Sequence[Shape], arrays: Sequence[Any]) -> list[Any]:
        halves = [jax.lax.bitcast_convert_type(jnp.asarray(one, float), jnp.uint32) for one in arrays]
        results = [jax.ShapeDtypeStruct((*shape, 2), jnp.uint32) for shape in shapes]
        answers = jax.pure_callback(host, results, *halves, vmap_method="sequential")
        return [jax.lax.bitcast_convert_type(one, jnp.float64) for one in answers]

    return call
