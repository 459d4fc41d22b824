"""All the rows are in one place. They are shared out, and the parts must add up to the program as it was written."""

from collections.abc import Mapping, Sequence

from raybary.common.arrays import Floats, Integers
from raybary.errors import InputError
from raybary.inference.models.fitted import Fitted
from raybary.inference.models.part import Declared, Wishes
from raybary.inference.models.stan import refusals
from raybary.inference.models.stan.data import Sizes, StanData, fingerprint
from raybary.inference.models.stan.density import Density, add_up
from raybary.inference.models.stan.engine import Engine, StanError, Values
from raybary.inference.models.stan.freezing import Splittable, frozen_programs, with_summaries_first
from raybary.inference.models.stan.outputs import Outputs, declared
from raybary.inference.models.stan.part import StanPart
from raybary.inference.models.stan.summaries import summaries_of
from raybary.inference.models.stan.syntax import Syntax

TEST_POINTS = 3


def checked(syntax: Syntax, values: Values, label: str) -> tuple[Engine, Floats]:
    """The program as it was written, and points at which its density is finite."""
    with refusals.stans_errors(label):
        if not (engine := Engine(syntax.code, values)).coordinate_names():
            raise InputError("The Stan program has no parameters.")
        return engine, engine.possible_points(TEST_POINTS)


def cut_up(
    syntax: Syntax, values: Values, label: str, splits: Mapping[Sizes, Sequence[Integers]], count: int, wishes: Wishes
) -> tuple[Declared, list[StanPart]]:
    """Of the `splits`, the first that adds up is taken."""
    (whole, points), analysed, refusal = checked(syntax, values, label), with_summaries_first(syntax), None
    for sizes, split in splits.items():
        try:
            densities = _densities(analysed, values, sizes, split, whole, points)
            break
        except StanError as error:
            refusal = refusal or refusals.not_a_sum(sizes, str(error))
    else:
        if count > 1:
            raise refusal or refusals.no_rows(count)
        sizes = next(iter(splits), ())
        densities = [Density(Splittable(syntax.code, StanData(values, (), {})))]

    differing = densities[0].program.differing or StanData.of(syntax.declarations("data"), values, sizes).row_variables
    outputs = Outputs.of(analysed, differing)
    shown = [name for name in outputs.shown if name in whole.layout]
    parts = [StanPart(densities[0], shown, True, whole if outputs.need_all_rows else None)]
    parts += [StanPart(density, shown, False) for density in densities[1:]]
    fitted = Fitted(fingerprint(values), summaries=summaries_of(analysed, values, sizes, whole, points))
    return declared(outputs, points[0], count, wishes, parts[0])._replace(fitted=fitted), parts


def _densities(
    syntax: Syntax, values: Values, sizes: Sizes, split: Sequence[Integers], whole: Engine, points: Floats
) -> list[Density]:
    """Or a StanError, which is empty if the parts ran but did not add up."""
    failure = ""
    for program in frozen_programs(syntax, values, sizes):
        try:
            densities = [Density(program.take(rows)) for rows in split]
            if add_up([one.engine for one in densities], densities[0], whole, points) and densities[0].adds_up(points):
                return densities
            failure = ""
        except StanError as error:
            failure = str(error)
    raise StanError(failure)
