"""What one site of a NumPyro trace gives: its terms, element by element, its transform and its variable."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import ExpandedDistribution, ImproperUniform, Independent, MaskedDistribution, Unit
from numpyro.distributions.transforms import IndependentTransform, biject_to

from raybary.common.arrays import Mask
from raybary.inference.models.backends.translation import Shape, Variable

_WRAPPERS = (Independent, ExpandedDistribution, MaskedDistribution)


def is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def is_normalised(site: dict[str, Any]) -> bool:
    law, mask = unwrapped(site["fn"])
    if isinstance(law, ImproperUniform | Unit):
        return False
    return site["is_observed"] or (site["scale"] is None and (mask is None or site["name"].endswith("_unobserved")))


def transform_of(site: dict[str, Any]) -> Any:
    """Without the wrapper that sums its Jacobian."""
    transform = biject_to(site["fn"].support)
    while isinstance(transform, IndependentTransform):
        transform = transform.base_transform
    return transform


def unwrapped(law: Any) -> tuple[Any, Any]:
    """The distribution inside `to_event`, `expand` and `mask`, and the mask of its batch, if it has one."""
    masks = []
    while isinstance(law, _WRAPPERS):
        if isinstance(law, MaskedDistribution) and law._mask is not True:
            masks.append((law._mask, law.event_dim))
        law = law.base_dist
    mask = None
    for one, event_dim in masks:
        one = with_trailing_axes(one, event_dim - law.event_dim)
        mask = one if mask is None else mask & one
    return law, mask


def batch_mask(site: dict[str, Any]) -> Any:
    """Which of its events have a density."""
    (law, mask), shape, event_dim = unwrapped(site["fn"]), jnp.shape(site["value"]), site["fn"].event_dim
    mask = jnp.broadcast_to(True if mask is None else mask, shape[: len(shape) - law.event_dim])
    return mask.any(tuple(range(len(shape) - event_dim, mask.ndim)))


def with_trailing_axes(array: Any, count: int) -> Any:
    return jnp.reshape(array, jnp.shape(array) + (1,) * count) if count and jnp.ndim(array) else array


def log_density(site: dict[str, Any], constrained: bool) -> Any:
    """The elements of a `to_event` site stay apart, since they may be rows."""
    (law, mask), value = unwrapped(site["fn"]), jnp.asarray(site["value"])  # NumPy would not take a traced bound
    shape = jnp.broadcast_shapes(site["fn"].shape(), jnp.shape(value))
    shape = shape[: len(shape) - law.event_dim]
    if mask is False:
        logs = jnp.zeros(shape)
    else:
        shown = value if mask is None else _feasible(law, value, mask)
        logs = law.log_prob(shown)
        if site["is_observed"] and _moves(law):  # NumPyro checks this only if validation is on
            logs = jnp.where(law.support(shown), logs, -jnp.inf)
        logs = logs if mask is None else jnp.where(mask, logs, 0.0)
        logs = jnp.broadcast_to(logs, jnp.broadcast_shapes(shape, jnp.shape(logs)))
    if site["scale"] is not None:
        logs = logs * with_trailing_axes(site["scale"], site["fn"].event_dim - law.event_dim)
    if constrained and not site["is_observed"]:
        logs = jnp.where(law.support(value), logs, -jnp.inf)
    return logs


def _feasible(law: Any, value: Any, mask: Any) -> Any:
    """What is masked may be NaN, which would reach the gradient."""
    try:
        return jnp.where(with_trailing_axes(mask, law.event_dim), value, law.support.feasible_like(value))
    except NotImplementedError:
        return value


def _moves(law: Any) -> bool:
    """Whether its support may depend on a parameter."""
    try:
        return any(isinstance(bound, jax.core.Tracer) for bound in jax.tree.leaves(law.support))
    except NotImplementedError:
        return False


def variable_of(site: dict[str, Any], shape: Shape) -> Variable:
    """Plates name the axes."""
    names = [f"{site['name']}_dim_{axis}" for axis in range(len(shape))]
    batch = len(shape) - (site["fn"].event_dim if site["type"] == "sample" else 0)
    for plate in site.get("cond_indep_stack") or ():
        if 0 <= (axis := batch + plate.dim) < len(shape) and shape[axis] == plate.size:
            names[axis] = plate.name
    return Variable(shape, tuple(names), tuple(map(range, shape)))


def variable_of_missing(name: str, missing: Mask, shape: Shape) -> Variable:
    """Its first axis is labelled by the missing elements' positions."""
    positions = [tuple(one) if len(one) != 1 else one[0] for one in np.argwhere(missing).tolist()]
    names = tuple(f"{name}_dim_{axis}" for axis in range(len(shape)))
    return Variable(shape, names, (positions, *map(range, shape[1:])))
