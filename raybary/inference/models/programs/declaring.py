"""What a model declares of its result."""

from collections.abc import Collection, Mapping, Sequence

from raybary.errors import InputError
from raybary.inference.models.backends.translation import Variable
from raybary.inference.models.part import Columns
from raybary.storage.formats.columns.names import element_names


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
