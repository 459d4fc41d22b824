"""What a model declares of its result, and whether each owner gets all the coordinates or only its own."""

from collections.abc import Collection, Mapping, Sequence

from raybary.errors import InputError
from raybary.inference.models.backends.translation import Variable
from raybary.inference.models.graphs.cutting import MANY_EFFECTS
from raybary.inference.models.part import Columns, Wishes
from raybary.inference.preprocessing import MAX_PARAMETERS
from raybary.storage.formats.columns.names import element_names


def is_sparse(dimension: int, effects: int, wishes: Wishes) -> bool:
    """A start from the mode or from the parts needs D × D matrices, and the whole prior in each part."""
    if dimension > MAX_PARAMETERS and wishes.start != "auto":
        raise InputError(
            f"start={wishes.start!r} serves at most {MAX_PARAMETERS:,} parameters, and the model has {dimension:,}. "
            "Leave start out."
        )
    return wishes.start == "auto" and (effects > MANY_EFFECTS or dimension > MAX_PARAMETERS)


def shown_variables(variables: Mapping[str, Variable], hidden: Collection[str], by: str | None) -> list[str]:
    if not (shown := [name for name, variable in variables.items() if name not in hidden and 0 not in variable.shape]):
        remedy = "Leave by out, or set effects=True (--effects)." if by else "Give one table and parts (--parts)."
        raise InputError(
            f"Every parameter of the model belongs to a row or a group, so the parts share nothing. {remedy}"
        )
    return shown


def columns_of(variables: Mapping[str, Variable], shown: Sequence[str]) -> Columns:
    return Columns(
        names=[element for name in shown for element in element_names(name, variables[name].labels)],
        dimensions={
            name: list(variables[name].dimensions) for name in shown if variables[name].shape or name.endswith("]")
        },
        left_out=[name for name in variables if name not in shown],
    )
