"""In the driver: getting each owner its part of a library's model."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from raybary.errors import InputError, RunError
from raybary.inference.models.data import Dealt, Share, dealt_out
from raybary.inference.models.joint import Joint
from raybary.inference.models.part import Declared, Wishes
from raybary.inference.models.programs.one_table import Summary, cut_up
from raybary.inference.models.programs.part import ProgramPart
from raybary.inference.models.programs.separate.owner import SeparatePart
from raybary.inference.models.programs.separate.planning import arrange
from raybary.inference.models.programs.separate.refusals import rows_meet
from raybary.inference.models.programs.traced import Traced
from raybary.owners.parcels import distribute
from raybary.owners.pool import Held, Owners

Build = Callable[[Any], Traced]


def parts_of_table(
    build: Build, owners: Owners, shares: Sequence[Share], wishes: Wishes
) -> tuple[Held[ProgramPart], Declared]:
    whole, labels = shares[0], [share.label for share in shares]
    owners.preload(__name__)
    summary, parcels = distribute(owners, partial(_cut_up, build, whole, labels, wishes), remote=whole.remote)
    declared, uncut = summary.declared, summary.uncut
    if uncut and summary.has_rows:
        # The rows may still add up, in a form that has no rule. Each part's own model then shows it, and is cheaper.
        try:
            return separate_parts(build, owners, dealt_out(owners, shares), wishes)
        except InputError as error:
            if uncut.mixes:
                raise rows_meet(uncut.site) from error
    elif uncut and uncut.mixes:
        raise rows_meet(uncut.site)
    if uncut:
        note = (
            f"{uncut.site!r} has an operation that cannot be split by rows, so each part computed it for all of them."
        )
        declared = declared._replace(notes=[f"{note} The result is right, but parts=1 would be cheaper."])

    parts: Held[ProgramPart] = owners.hold([parcel.open for parcel in parcels])
    sums = Joint(parts, len(declared.coordinates), declared.uses)(summary.points)[:, 0]
    if not np.allclose(sums, summary.log_densities, rtol=1e-6, atol=1e-6, equal_nan=True):
        raise RunError(
            f"The parts' log densities add up to {sums[0]:.10g}, and the whole model's is "
            f"{summary.log_densities[0]:.10g}. The model may use chance or a state of its own. Set parts=1."
        )
    return parts, declared


def separate_parts(
    build: Build, owners: Owners, shares: Sequence[Share], wishes: Wishes
) -> tuple[Held[ProgramPart], Declared]:
    parts = owners.hold([partial(_separate_part, build, share) for share in shares])
    return parts, arrange(parts, shares[0].by, wishes)


def _cut_up(build: Build, whole: Share, labels: Sequence[str], wishes: Wishes) -> tuple[Summary, list[ProgramPart]]:
    dealt = Dealt.of(whole, labels)
    with dealt.whole.bad_cells.named():
        return cut_up(build(dealt.whole.value), dealt, wishes)


def _separate_part(build: Build, share: Share) -> SeparatePart:
    return SeparatePart(build, share.read())
