"""In an owner: draws of one part's posterior, by the model's own sampler or else by our chains."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.correction.from_warm_up import from_warm_up
from raybary.inference.correction.gradients import defined
from raybary.inference.models.part import DifferentiablePart, HasSampler, ModelPart, PartDraws

_DRAWS = 1000


@dataclass(frozen=True, eq=False)
class _Powered:
    part: DifferentiablePart
    power: float
    prior_power: float
    names: list[str]
    target_accept: float | None
    fitted: bool = True

    def __call__(self, points: Floats) -> Floats:
        return defined(self.power * self.part.gradient(points, self.prior_power / self.power))


class _Unwatched:
    """A part is stored only once it is done."""

    def say(self, text: str) -> None: ...

    def update(self, text: str) -> None: ...

    def journal(self, log_density: Callable[[Floats], Floats], points: Floats) -> Floats:
        return log_density(points)

    def remember(self, name: str, state: Any) -> None: ...

    def recall(self, name: str) -> None: ...


def sample_part(
    power: float,
    prior_power: float,
    seed: tuple[int, ...],
    target_accept: float | None,
    anchor: Floats,
    part: ModelPart,
) -> PartDraws:
    if isinstance(part, HasSampler):
        return part.sample(power, prior_power, seed, target_accept)
    assert isinstance(part, DifferentiablePart)
    target = _Powered(part, power, prior_power, names := part.coordinate_names(), target_accept)
    size, number = max(_DRAWS, 10 * len(names)), int(np.random.SeedSequence(seed).generate_state(1)[0])
    sampled = from_warm_up(target, anchor, size, _Unwatched(), number)
    chains = (size // sampled.chains,) * sampled.chains
    draws = sampled.draws[: sum(chains)]
    return PartDraws(draws, tuple(names), chains, len(sampled.divergent), part.checksum(names, draws))
