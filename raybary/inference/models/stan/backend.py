"""The user's Stan program: its parts, and the two functions of a `Model` that follow from it."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.inference.models.blocks import After, LikelihoodBlock, PredictiveBlock
from raybary.inference.models.data import PartData, Share
from raybary.inference.models.part import Backend, Wishes
from raybary.inference.models.stan.blocks import likelihood_blocks, predictive_blocks
from raybary.inference.models.stan.constrained import ConstrainedPart
from raybary.inference.models.stan.data import Sizes, fingerprint, typed
from raybary.inference.models.stan.engine import check_syntax
from raybary.inference.models.stan.hosting import Hosted, common_rows, parts_as_given, parts_of_one_set
from raybary.inference.models.stan.source import Source
from raybary.inference.models.stan.syntax import Syntax
from raybary.owners.pool import Held, Owners


class Stan(Backend):
    differentiable, has_sampler = True, False

    def __init__(self, syntax: Syntax) -> None:
        self._syntax = syntax
        self._last: tuple[str, ConstrainedPart] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Stan, (self._syntax,)

    @classmethod
    def of(cls, program: object) -> Self:
        code = (source := Source.of(program)).expanded()
        check_syntax(source)
        return cls(Syntax.of(code))

    def parts_to_fit(self, owners: Owners, shares: Sequence[Share], wishes: Wishes) -> Hosted:
        if shares[0].by is not None:
            raise InputError("A Stan program needs no by for its group effects. To leave them out, use parameters.")
        hosted = parts_of_one_set if shares[0].cut or len(shares) == 1 else parts_as_given
        return hosted(self._syntax, owners, shares, wishes)

    def parts_to_combine(self, owners: Owners, shares: Sequence[Share]) -> Held[ConstrainedPart]:
        sizes = common_rows(self._syntax, owners, shares)[0]
        return owners.hold([partial(self._constrained_part, share, sizes) for share in shares])

    def likelihood_blocks(self, data: PartData, after: After, *, alone: bool) -> Sequence[LikelihoodBlock]:
        return likelihood_blocks(self._syntax, data, after)

    def predictive_blocks(self, data: PartData, after: After) -> Sequence[PredictiveBlock]:
        return predictive_blocks(self._syntax, data, after)

    def log_prior(self, theta: Mapping[str, Any]) -> Floats:
        if self._last is None:
            raise InputError(
                "A Stan program's prior cannot be had without data. Call log_likelihood(theta, data) first."
            )
        return self._last[1].prior_of(theta)

    def log_likelihood(self, theta: Mapping[str, Any], data: Any) -> Floats:
        key = fingerprint(typed(self._syntax, data, "data"))
        if (last := self._last) is None or last[0] != key:
            last = self._last = (key, ConstrainedPart(self._syntax, PartData("data", data)))
        return last[1].likelihood_of(theta)

    def _constrained_part(self, share: Share, sizes: Sizes) -> ConstrainedPart:
        return ConstrainedPart(self._syntax, share.read(), sizes)
