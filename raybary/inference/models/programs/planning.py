"""In the driver: the parts agree on what the model's parameters and terms are, or the model is refused."""

import itertools
from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any

from raybary.errors import InputError
from raybary.inference.models.part import Variables
from raybary.inference.models.programs.checksums import Checksum, prior_factors, same_in_all
from raybary.inference.models.programs.part import Findings, Plan, ProgramPart
from raybary.inference.models.programs.program import Role
from raybary.inference.preprocessing import MAX_PARAMETERS
from raybary.owners.calls import bind
from raybary.owners.pool import Held
from raybary.storage.formats.columns.names import join_name

_OUTSIDE = "Compute such numbers once, from all the data, and store them in the table or write them into the model."


def arrange(parts: Held[ProgramPart]) -> Variables:
    parts.amend(bind(ProgramPart.pad, _levels(parts) if len(parts.owners.assignments) > 1 else {}))
    findings = parts.first(ProgramPart.findings)
    plan, variables = _planned(findings, parts.all(ProgramPart.checksums, findings.numbers)), findings.variables
    parts.amend(bind(ProgramPart.arrange, plan))
    return Variables(
        names=[join_name(name, at) for name in plan.shown for at in itertools.product(*variables[name].labels)],
        dimensions={name: list(variables[name].dimensions) for name in plan.shown if variables[name].shape},
        effects=list(plan.local),
        left_out=[name for name in variables if name not in plan.shown],
    )


def _levels(parts: Held[ProgramPart]) -> dict[Any, list[Any]]:
    """For each column whose levels the model counts, all of them, in the order of their first rows."""
    if not (columns := parts.first(ProgramPart.counted_columns)):
        return {}
    answers, levels = parts.all(ProgramPart.levels, columns), {}
    for column in columns:
        placed = sorted((pair for answer in answers for pair in answer.get(column, ())), key=itemgetter(0))
        if 0 < len(distinct := list(dict.fromkeys(level for _, level in placed))) <= MAX_PARAMETERS:
            levels[column] = distinct
    return levels


def _planned(findings: Findings, checksums: Sequence[Mapping[object, Checksum]]) -> Plan:
    """Refuse a model that is not the product of a prior and of one term for each row or group."""
    every, several, local = [*checksums, *findings.checksums], len(checksums) > 1, findings.local
    sites = dict.fromkeys(key for part in checksums for key in part if isinstance(key, tuple))
    shared = [name for role, name in sites if role is Role.PRIOR and name not in local]
    if not shared:
        raise InputError("Every parameter of the model belongs to a row or a group, so the parts share nothing.")
    for name in shared if several else ():
        if len({one[name].shape if name in one else None for one in every}) > 1:
            raise InputError(
                f"The shape of {name!r} changes with the rows, so it would mean other things in other parts. If it "
                "holds group effects, name the groups' column in by (--by). If not, write its length out."
            )
        if not same_in_all(every, (Role.PRIOR, name)):
            raise InputError(f"The prior of {name!r} depends on the data, so each part would have another. {_OUTSIDE}")
    if several and not findings.additive:
        units = "rows" if findings.by is None else f"groups of {findings.by!r}"
        raise InputError(
            f"The model's log likelihood is not a sum over the {units}, so its parts would not multiply to the "
            f"whole. It may centre or scale a column by the rows that it is given. {_OUTSIDE} If the {units} "
            "really depend on each other, as in a time series, name independent groups in by (--by) or use one run."
        )
    if (size := sum(findings.numbers[name].size for name in shared)) > MAX_PARAMETERS:
        raise InputError(
            f"The parts share {size:,} parameters, and at most {MAX_PARAMETERS:,} can be combined. If most are "
            "group effects, name the groups' column in by (--by)."
        )
    shown = [
        name
        for name, variable in findings.variables.items()
        if 0 not in variable.shape and (name in shared or (name not in local and same_in_all(every, name)))
    ]
    return Plan(local, prior_factors(every) if several else [], shown)
