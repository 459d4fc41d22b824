"""What a column's name shows of its role, where its draws cannot."""

import re
from collections.abc import Collection

from raybary.inference.preprocessing.derived import SHORTEST_VECTOR

_PREDICTION = "rep|reps|replicated?|pred|preds|predicted|predictions?|predictive|ppc|ppd|sim|simulated|fitted"
_NAMED = re.compile(rf"y[._]?({_PREDICTION}|new|tilde|hat|star|fit)|log[._]?lik(e|elihood)?([._].*)?")
_NAMED_VECTOR = re.compile(
    rf"(?!(b|beta|coef|alpha|gamma|theta|sigma|tau)[._])(.*[._])?({_PREDICTION}|resid|residuals?)"
)
_OFTEN_DERIVED = re.compile(r"variance|.*[._](sq|squared?)|(sigma|tau|s)2|odds.*|(exp|inv)[._].*|(.*[._])?r[._]?(2|sq)")
_CENTRED = re.compile(r"Intercept(_\w+)?(\[\d+\])?")


def is_prediction(variable: str, length: int) -> bool:
    """No formula gives a predictive draw, so often its name is all that shows what it is."""
    folded = variable.casefold()
    return bool(_NAMED.fullmatch(folded) or (length >= SHORTEST_VECTOR and _NAMED_VECTOR.fullmatch(folded)))


def is_often_derived(variable: str) -> bool:
    return bool(_OFTEN_DERIVED.fullmatch(variable.casefold()))


def is_centred_intercept(name: str, names: Collection[str]) -> bool:
    """brms samples the intercept at a run's own means of the predictors. The one that runs share starts with b_."""
    match = _CENTRED.fullmatch(name)
    return match is not None and f"b{match[1] or ''}_Intercept{match[2] or ''}" in names
