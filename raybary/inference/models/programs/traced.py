"""A library's model with its data, traced once: its arrays of terms, its variables, and a point to start from."""

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.errors import InputError
from raybary.inference.models.backends.translation import Role, Shape, Site, Translation
from raybary.inference.models.graphs.nodes import Node
from raybary.inference.models.graphs.summands import summands
from raybary.inference.models.graphs.tape import evaluated, fingerprint, hash_of, likeness
from raybary.inference.models.graphs.tracing import folded, trace
from raybary.inference.models.programs.program import Program
from raybary.storage.formats.columns.names import join_name

_SCALES = (0.3, 0.01, 1e-4, 1e-7, 1, 2, 2, 2, 5, 5, 5, 10, 10)  # of the points that are tried as a start
_SHIFTS = (3, -3, 6, -6, 12, -12, 25, 1e3, -1e3, 1e6)  # of all the coordinates, if none of those will do
_TAME = 25.0  # a larger term may be flat, as a probability is that has rounded to 1


class Layout(dict[str, Integers]):
    """Arrays that lie one after another in a vector: for each name, their positions in their own shape."""

    def __init__(self, shapes: Mapping[str, Shape]) -> None:
        self.size = 0
        for name, shape in shapes.items():
            self[name] = np.asarray(self.size + np.arange(math.prod(shape)).reshape(shape))
            self.size += math.prod(shape)

    def names(self) -> list[str]:
        return [join_name(name, index) for name, at in self.items() for index in np.ndindex(at.shape)]

    def split(self, point: Floats) -> dict[str, Floats]:
        return {name: point[at] for name, at in self.items()}

    def join(self, numbers: Mapping[str, Floats]) -> Floats:
        """With these numbers for each parameter, repeated or cut to fit."""
        return np.concatenate([np.resize(numbers.get(name, 0.3), at.size) for name, at in self.items()])


class Terms(NamedTuple):
    """The log density is the sum of the elements of such arrays. Most sites have one."""

    site: Site
    node: Node

    @property
    def observed(self) -> bool:
        return self.site[0] is Role.OBSERVED


class Traced:
    def __init__(self, translation: Translation) -> None:
        self.coordinates, self.variables = Layout(translation.coordinates), translation.variables
        self.unnormalised = list(translation.unnormalised)
        self._suggested, keys = translation.starts, list[list[Any]]()

        def flat(*arrays: Any) -> list[Any]:
            outputs = translation.evaluate(dict(zip(self.coordinates, arrays, strict=True)))
            keys.extend([*arrays] for arrays in outputs)
            return [jnp.asarray(array, float) for arrays in outputs for array in arrays.values()]

        parameters = [
            Node("parameter", (), {"name": name, "start": int(at.flat[0]) if at.size else 0}, at.shape, np.dtype(float))
            for name, at in self.coordinates.items()
        ]
        nodes = trace(flat, *parameters)
        # Both libraries rename a site if some of its outcomes are missing, which may be so in one part only.
        sites = [(role, name.removesuffix("_observed") if role is Role.OBSERVED else name) for role, name in keys[0]]
        terms = [Terms(site, one) for site, node in zip(sites, nodes, strict=False) for one in summands(node)]
        new = iter(folded([*(one.node for one in terms), *nodes[len(keys[0]) :], *parameters]))
        self.terms = [Terms(one.site, next(new)) for one in terms]
        self.values, self.unconstrained, self.parameters = (
            {name: next(new) for name in names} for names in (*keys[1:], self.coordinates)
        )
        self.sites = list(dict.fromkeys(one.site for one in self.terms))

    @cached_property
    def program(self) -> Program:
        return Program.of([one.node for one in self.terms])

    def terms_at(self, point: Floats) -> list[Floats]:
        return evaluated([one.node for one in self.terms], point)

    def values_at(self, points: Floats, names: Iterable[str]) -> dict[str, Floats]:
        nodes = {name: self.values[name] for name in names}
        return dict(zip(nodes, Program.of(list(nodes.values())).outputs(points), strict=True))

    def weights(self, by_site: Mapping[Site, float]) -> list[Floats]:
        return [np.array(float(by_site.get(one.site, 0))) for one in self.terms]

    def fingerprint(self) -> str:
        """Of the computation, its data and its names. Empty if it calls back into Python."""
        labels = [(name, one.dimensions, self._labels(name)) for name, one in self.variables.items()]
        graph = fingerprint([*(one.node for one in self.terms), *self.values.values()])
        return graph and hash_of(graph, self.sites, labels)

    @cached_property
    def fingerprints(self) -> dict[Site | str, str]:
        """Of each site and each variable. They are equal for two sets of data if it does not depend on them."""
        nodes: dict[Site | str, list[Node]] = {name: [node] for name, node in self.values.items()}
        nodes |= {site: [one.node for one in self.terms if one.site == site] for site in self.sites}
        point = self.coordinates.join({})
        return {key: likeness(some, point) for key, some in nodes.items()}

    def labels(self) -> dict[str, str]:
        return {name: hash_of(self._labels(name)) for name in self.variables}

    @cached_property
    def start(self) -> Floats:
        """A point with no special values, at which every term is finite and, if it can be, tame."""
        best = None
        for point, last_resort in self._candidates():
            if best and (last_resort or best[0] < _TAME):
                break
            arrays = self.terms_at(point)
            largest = np.max([np.abs(array).max(initial=0) for array in arrays])
            if np.isfinite(largest) and (not best or largest < best[0] / 2):
                best = (largest, point)
        if best:
            return best[1]
        arrays = self.terms_at(next(self._candidates())[0])
        (_, name), logs = next((t.site, x) for t, x in zip(self.terms, arrays, strict=True) if not np.isfinite(x).all())
        bad = np.argwhere(np.atleast_1d(~np.isfinite(logs)))
        raise InputError(
            f"The log density of {name!r} is not finite at any point that was tried, in {len(bad):,} of its "
            f"{logs.size:,} elements. The first is number {bad[0, 0]}, counted from 0. Look for missing values in the "
            "data, and for values that its distribution cannot take."
        )

    def _candidates(self) -> Iterator[tuple[Floats, bool]]:
        """And whether each is a last resort. Then come the model's initial values and draws from its prior."""
        rng, size = np.random.default_rng(0), self.coordinates.size
        for scale in _SCALES:
            yield scale * rng.uniform(0.2, 1, size) * rng.choice([-1, 1], size), scale >= 1
        jitter = rng.uniform(-0.01, 0.01, size)
        yield from ((self.coordinates.join(numbers) + jitter, True) for numbers in self._suggested())
        yield from ((shift + jitter, True) for shift in _SHIFTS)

    def _labels(self, name: str) -> list[Any]:
        return [axis if isinstance(axis, range) else list(map(str, axis)) for axis in self.variables[name].labels]
