"""Why a Stan program cannot be fitted, or not in parts."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from raybary.errors import InputError
from raybary.inference.models.stan.engine import StanError


@contextmanager
def stans_errors(label: str) -> Iterator[None]:
    try:
        yield
    except StanError as error:
        raise InputError(
            f"Stan failed with {label}: {str(error).rstrip('. ')}. Check the program and the data."
        ) from None


def no_rows(parts: int) -> InputError:
    return InputError(
        f"No integer in the program's data counts {parts:,} or more rows, as N does in vector[N] y, without also "
        "being the size of a parameter. So the data cannot be split. Declare the rows in that way, or set parts=1."
    )


def not_a_sum(sizes: Sequence[str], failure: str = "") -> InputError:
    cause = (
        f"Stan failed on some of them: {failure.rstrip('. ')}" if failure else "its parts do not add up to the whole"
    )
    return InputError(
        f"The program's log density is not a sum over the {sizes[0]} rows: {cause}. Compute what summarises the data, "
        "such as a mean, in transformed data, and give one set of data and parts (--parts). If the rows depend on "
        "each other, as in a time series, or the data hold row numbers, set parts=1."
    )


def differs(name: str, first: str, other: str) -> InputError:
    return InputError(
        f"{name!r} differs between {first} and {other}, but it has no axis of rows, so it must be the same in every "
        "part. If it counts groups, number the groups over all the data. Or give one set of data and parts (--parts)."
    )


def centred_in_each_run(label: str) -> InputError:
    return InputError(
        f"With {label}, the program's log density is not a sum over the rows. It may centre the predictors, as brms "
        "does, and then a parameter means another thing in each run. Give the program and the data to fit, which "
        "needs no runs. Or leave them out, so that the runs' stored log densities are used."
    )
