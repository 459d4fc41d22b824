"""In the driver: the parts agree on what the model's parameters and terms are, or the model is refused."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from raybary.common.arrays import Integers
from raybary.errors import InputError
from raybary.inference.models.backends.translation import Role, Site
from raybary.inference.models.data import shared_groups
from raybary.inference.models.joint import Joint, is_sparse
from raybary.inference.models.part import SOME_EFFECTS, Declared, Wishes
from raybary.inference.models.programs.declaring import columns_of, shown_variables
from raybary.inference.models.programs.pieces import homes_of
from raybary.inference.models.programs.seen import fitted_rows
from raybary.inference.models.programs.separate import refusals
from raybary.inference.models.programs.separate.levels import Levels, padding_of
from raybary.inference.models.programs.separate.owner import Findings, Plan, SeparatePart, Setting
from raybary.inference.models.programs.traced import Layout
from raybary.owners.calls import bind
from raybary.owners.pool import Held

_MOST_STARTS = 20
_UNCHECKED = (
    "The parts are not tables, so it could not be checked that the model treats each row on its own. The result is "
    "wrong if the model centres, scales or counts anything by the data that it is given."
)


def arrange(parts: Held[SeparatePart], by: str | None, wishes: Wishes) -> Declared:
    facts = parts.all(SeparatePart.facts)
    renumbered = any(shared_groups(facts, [""] * len(facts), by))
    *earlier, last = _settings(parts, by, renumbered)
    for setting in earlier:
        with suppress(InputError):
            return _arranged(parts, setting, by, renumbered, wishes)
    return _arranged(parts, last, by, renumbered, wishes)


def _settings(parts: Held[SeparatePart], by: str | None, renumbered: bool) -> Iterator[Setting]:
    """First with every level shown to every part. Failing that, each part has its own groups, and what lies in them."""
    fingerprints, categories = zip(*parts.all(SeparatePart.entries), strict=True)
    varying = [key for key, first in fingerprints[0].items() if any(one.get(key) != first for one in fingerprints)]
    merged = {
        key: _merged([one.get(key, []) for one in categories])
        for key, first in categories[0].items()
        if any(one.get(key) != first for one in categories) and not (renumbered and key == by)
    }
    setting = Setting(varying, merged, {}, False)
    columns = parts.first(SeparatePart.counted_columns, setting)
    answers = parts.all(SeparatePart.levels, columns) if columns else []
    levels = {column: [one[column] for one in answers if column in one] for column in columns}
    if not renumbered:
        yield setting._replace(padding=padding_of(levels))
    if by is not None:
        crossed = {column: some for column, some in levels.items() if not _nested(some, renumbered)}
        yield setting._replace(padding=padding_of(crossed), whole_groups=True)


def _merged(categories: Sequence[list[Any]]) -> list[Any]:
    """As `astype("category")` on all the rows would give them, if that is how the parts' were made."""
    merged = list(dict.fromkeys(level for some in categories for level in some))
    with suppress(TypeError):
        return sorted(merged) if all(some == sorted(some) for some in categories) else merged
    return merged


def _nested(parts: Sequence[Levels], renumbered: bool) -> bool:
    values = [value for one in parts for value in one.values]
    return all(one.nested for one in parts) and (renumbered or len(set(values)) == len(values))


def _arranged(
    parts: Held[SeparatePart], setting: Setting, by: str | None, renumbered: bool, wishes: Wishes
) -> Declared:
    parts.amend(bind(SeparatePart.run, setting))
    findings = parts.all(SeparatePart.findings)
    local, first = _local(findings, setting.whole_groups, renumbered), findings[0]
    common = _common(findings, local, by)
    if local and (wishes.effects or wishes.start != "auto"):
        wish = "effects=True" if wishes.effects else f"start={wishes.start!r}"
        raise InputError(f"{wish} cannot be had, since each part has its own {min(local)!r}. Give {refusals.ONE_TABLE}")

    variables, depends = parts.first(SeparatePart.variables_declared)
    dropped = local | {name for name in first.uses if by and not wishes.effects and _is_effect(findings, name)}
    hidden = [name for name in variables if depends[name] & dropped or not _agree(findings, name)]
    shown = shown_variables(variables, hidden, by)

    shared = Layout({name: shape for name, shape in first.shapes.items() if name not in local})
    names, places = _numbered(findings, shared, [one.label for one in parts.owners.assignments])
    effects = len(names) - shared.size + sum(shared[name].size for name in first.uses if name in shared)
    plans = [Plan(j, positions, common, shown, effects >= SOME_EFFECTS) for j, positions in enumerate(places)]
    sparse = is_sparse(len(names), effects, wishes) or bool(local)
    homes = homes_of(parts.each([bind(SeparatePart.used, plan) for plan in plans]), len(names)) if sparse else None
    uses = parts.amend([bind(SeparatePart.finish, plan, homes) for plan in plans])

    starts = np.zeros((min(len(findings), _MOST_STARTS), len(names)))
    for positions, one in zip(places, findings, strict=True):
        starts[:, positions] = np.concatenate([np.ravel(numbers) for numbers in one.start.values()])
    starts[:, : shared.size] = [shared.join(one.start) for one in findings[:_MOST_STARTS]]
    # A parameter may have to exceed every part's data, so one part's start may be impossible in another.
    log_densities = Joint(parts, len(names), uses if sparse else None)(starts)[:, 0]
    anchor = starts[np.isfinite(log_densities).argmax()]
    notes = [_UNCHECKED] * (None in (one.rows for one in parts.all(SeparatePart.facts)))
    fitted = fitted_rows([one for one in parts.all(SeparatePart.seen) if one], setting.padding, setting.categories)
    return Declared(columns_of(variables, shown), names, anchor, effects, uses if sparse else None, notes, fitted)


def _numbered(findings: Sequence[Findings], shared: Layout, labels: Sequence[str]) -> tuple[list[str], list[Integers]]:
    """All the coordinates' names, with each part's own after the shared ones, and where each part's lie among them."""
    names, places = shared.names(), []
    for one, label in zip(findings, labels, strict=True):
        local = Layout({name: shape for name, shape in one.shapes.items() if name not in shared})
        places.append(
            np.concatenate([np.ravel(len(names) + local[x] if x in local else shared[x]) for x in one.shapes])
        )
        names += [f"{name} of {label}" for name in local.names()]
    return names, places


def _local(findings: Sequence[Findings], whole_groups: bool, renumbered: bool) -> set[str]:
    """The parameters of which each part has its own. All the others must be the same in every part."""
    local = set()
    for name in dict.fromkeys(name for one in findings for name in (*one.shapes, *one.resized)):
        resized = [one.resized[name] for one in findings if name in one.resized]
        alike = len({(one.shapes.get(name), one.labels.get(name)) for one in findings}) == 1
        in_groups = whole_groups and all(name in one.uses and one.uses[name].in_groups for one in findings)
        if resized and all(resized):
            local.add(name)
        elif not resized and in_groups and (renumbered or not alike):
            if alike and not all(one.uses[name].by_number for one in findings):
                raise refusals.other_shape(name)
            local.add(name)
        elif resized or not alike:
            raise refusals.other_shape(name)
    return local


def _common(findings: Sequence[Findings], local: set[str], by: str | None) -> list[Site]:
    """The sites that count once: the shared parameters' priors, and the factors that do not depend on the data."""
    sites = dict.fromkeys(key for one in findings for key in one.fingerprints if isinstance(key, tuple))
    for role, name in sites:
        if role is not Role.OBSERVED and name not in local and not _agree(findings, (role, name)):
            raise refusals.prior_of_data(name)
    for _, name in (site for one in findings for site in one.unequal):
        raise refusals.not_a_sum(name, by)
    return [site for site in sites if site[1] not in local and _agree(findings, site)]


def _agree(findings: Sequence[Findings], key: Site | str) -> bool:
    fingerprints = {one.fingerprints.get(key) for one in findings}
    return (
        len(fingerprints) == 1 and None not in fingerprints and len({one.labels.get(str(key)) for one in findings}) == 1
    )


def _is_effect(findings: Sequence[Findings], name: str) -> bool:
    if not all(name in one.uses and one.uses[name].in_groups for one in findings):
        return False
    elements = np.concatenate([one.uses[name].elements for one in findings])
    return len(np.unique(elements)) == len(elements)
