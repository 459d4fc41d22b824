"""Column names: choosing by them, and matching them across measures."""

import difflib
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache

from raybary.errors import InputError
from raybary.storage.formats.columns.elements import are_integers as are_integers
from raybary.storage.formats.columns.elements import element_names as element_names
from raybary.storage.formats.columns.elements import join_name as join_name
from raybary.storage.formats.columns.elements import split_name as split_name
from raybary.storage.formats.columns.elements import variables_of as variables_of


@dataclass(frozen=True)
class Matching:
    """Which columns of several measures are the same quantity."""

    names: tuple[str, ...]
    """Those that every measure has, in the first one's order and spelling."""
    columns: tuple[tuple[str, ...], ...]
    """For each measure, its own spelling of each of `names`, for `Table.select`."""
    left_out: dict[str, tuple[str, ...]]
    """Each other name, with the labels of the measures that lack it."""


def listing(names: Sequence[str], most: int = 6) -> str:
    """A few of the names, for a message."""
    shown = ", ".join(repr(name[:60]) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def find_parameters(names: Sequence[str], wanted: Iterable[str]) -> list[str]:
    """The names that were asked for, once each, in the order asked. "beta" stands for beta[1], beta[2] and so on."""
    exact, loose = _by_handle(names, _spelling), None
    matches: list[str] = []
    for request in [wanted] if isinstance(wanted, str) else wanted:
        if not isinstance(request, str):
            raise InputError(f"Parameters are chosen by name, and {request!r} is not one. There are {listing(names)}.")
        if not (chosen := exact.get(_spelling(request))):
            loose = loose or _by_handle(names, _loose)
            chosen = _only_variable(request, loose.get(_loose(request), []), names)
        matches += chosen
    return list(dict.fromkeys(matches))


def match_columns(labels: Sequence[str], names_per_measure: Sequence[Sequence[str]]) -> Matching:
    """Match by name, never by position. Spaces and letter case count only where a measure needs them to."""
    _refuse_shifted_indices(labels, names_per_measure)
    contested = {key for names in names_per_measure for key in _collisions(names)}
    keyed = [{_key(name, contested): name for name in names} for names in names_per_measure]
    for label, names, by_key in zip(labels, names_per_measure, keyed, strict=True):
        if len(by_key) < len(names):
            counts = Counter(names)
            twice = next(name for name in names if by_key[_key(name, contested)] != name or counts[name] > 1)
            raise InputError(f"{label} has two columns that both mean {twice!r}. Rename or remove one.")
    spelled: dict[tuple[bool, str], str] = {}
    for by_key in keyed:
        spelled |= {key: name for key, name in by_key.items() if key not in spelled}
    lacking = {
        key: tuple(label for label, by_key in zip(labels, keyed, strict=True) if key not in by_key) for key in spelled
    }
    shared = [key for key in spelled if not lacking[key]]
    return Matching(
        names=tuple(spelled[key] for key in shared),
        columns=tuple(tuple(by_key[key] for key in shared) for by_key in keyed),
        left_out={spelled[key]: absent for key, absent in lacking.items() if absent},
    )


def _by_handle(names: Sequence[str], spell: Callable[[str], str]) -> dict[str, list[str]]:
    """The names under their own spelling and under their variable's."""
    by_handle, spell_variable = defaultdict(list), cache(spell)
    for name in names:
        for handle in {spell(name), spell_variable(split_name(name)[0])}:
            by_handle[handle].append(name)
    return by_handle


def _spelling(name: str) -> str:
    return join_name(*split_name(unicodedata.normalize("NFC", name.strip())))


def _loose(name: str) -> str:
    """Without case, spaces or quotes. An underscore counts as a space, since people type one for the other."""
    return re.sub(r'[\s_"]', "", unicodedata.normalize("NFKC", _spelling(name)).casefold())


def _key(name: str, contested: set[str]) -> tuple[bool, str]:
    strict = _loose(name) in contested or _loose(split_name(name)[0]) in contested
    return (True, _spelling(name)) if strict else (False, _loose(name))


def _collisions(names: Sequence[str]) -> set[str]:
    """The loose forms that stand for two different columns or variables."""
    first: dict[str, str] = {}
    handles = {*names, *(split_name(name)[0] for name in names)}
    return {key for handle in handles if first.setdefault(key := _loose(handle), handle) != handle}


def _only_variable(request: str, candidates: list[str], names: Sequence[str]) -> list[str]:
    """The loose matches of a request, if they belong to one variable."""
    if len({split_name(name)[0] for name in candidates}) == 1:
        return candidates
    variables = list(dict.fromkeys(split_name(name)[0] for name in names))
    pool = names if split_name(request)[1] else variables
    near = candidates or difflib.get_close_matches(request, pool)
    advice = f"Did you mean {listing(near)}?" if near else f"Choose from {listing(variables, 20)}."
    raise InputError(f"No parameter is named {request!r}. {advice}")


def _refuse_shifted_indices(labels: Sequence[str], names_per_measure: Sequence[Sequence[str]]) -> None:
    """Stan counts from 1 and PyMC from 0, so the same name can be two different elements."""
    seen: dict[tuple[str, int], dict[int, str]] = defaultdict(dict)
    for label, names in zip(labels, names_per_measure, strict=True):
        positions: dict[str, set[int]] = defaultdict(set)
        for variable, indices in map(split_name, names):
            if indices and re.fullmatch(r"[0-9]{1,9}", indices[0]):
                positions[variable].add(int(indices[0]))
        for variable, taken in positions.items():
            starts = seen[_loose(variable), max(taken) - min(taken)]
            starts[min(taken)] = label
            if 0 in starts and 1 in starts:
                raise InputError(
                    f"{starts[0]} counts the elements of {variable!r} from 0 and {starts[1]} from 1, so the same name "
                    "would be two different elements. Rename the columns of one, so that both count alike."
                )
