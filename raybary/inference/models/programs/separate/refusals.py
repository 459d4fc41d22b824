"""Why a model cannot be fitted in parts."""

from raybary.errors import InputError

ONE_TABLE = "one table and parts (--parts), so that the model sees all the rows at once."
_OUTSIDE = f"Compute such numbers once from all the data, and store them in the parts or the model. Or give {ONE_TABLE}"


def not_a_sum(site: str, by: str | None) -> InputError:
    units = "rows" if by is None else f"groups of {by!r}"
    return InputError(
        f"The log likelihood of {site!r} is not a sum over the {units}, so its parts would not multiply to the whole. "
        f"The model may centre or scale a column by the rows that it is given. {_OUTSIDE} If the {units} really depend "
        "on each other, as in a time series, name independent groups in by (--by) or make one run."
    )


def rows_meet(site: str) -> InputError:
    return InputError(
        f"The log likelihood of {site!r} is not a sum over the rows: it depends on the parameters through a mean, a "
        "running sum, a recursion or a matrix that joins many rows. So it cannot be split. Centre the data and not a "
        "function of the parameters, name independent groups in by (--by), or set parts=1."
    )


def prior_of_data(name: str) -> InputError:
    return InputError(f"The prior of {name!r} depends on the data, so each part would have another. {_OUTSIDE}")


def other_shape(name: str) -> InputError:
    return InputError(
        f"The shape or the labels of {name!r} change with the rows, so it would mean other things in other parts. If "
        f"it holds group effects, name the groups' column in by (--by). If not, write its levels out. "
        f"Or give {ONE_TABLE}"
    )


def padding_stays(site: str) -> InputError:
    return InputError(
        f"The model finds the levels of a column in the data, but a part may lack some, and {site!r} sums up, reorders "
        f"or compares the rows. Write the levels out in the model. Or give {ONE_TABLE}"
    )
