"""The names of an array's elements, such as theta[1,2] or effect["Paris, FR"], and the arrays that names make up."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

SLASH_STAND_IN = "\N{DIVISION SLASH}"  # a NetCDF name cannot hold a slash
_DOTTED = re.compile(r"\.[0-9]+(?:\.[0-9]+){0,31}\.?$")  # R's make.names turns theta[1,2] into theta.1.2.
_UNQUOTED = re.compile(r"(.+)\[([^\[\]]+)\]", re.DOTALL)
_BARE = re.compile(r'(?!\s)[^\[\],"]+(?<!\s)')
# A label is quoted as in CSV, which reads the same backwards. From the end, the variable's name may be any text.
_LABEL = re.compile(r'\s*+"(?:[^"]|"")*+"\s*+|[^\[\],"]++')
_REVERSED = re.compile(rf"\]((?:{_LABEL.pattern})(?:,(?:{_LABEL.pattern}))*+)\[(.+)", re.DOTALL)


def split_name(name: str) -> tuple[str, tuple[str, ...]]:
    """theta[1,2] and theta.1.2 both give ("theta", ("1", "2")). A scalar has no indices."""
    if '"' in name and (match := _REVERSED.fullmatch(name[::-1])):
        return match[2][::-1], tuple(map(_unquoted, _LABEL.findall(match[1][::-1])))
    if match := _UNQUOTED.fullmatch(name):
        return match[1], tuple(index.strip() for index in match[2].split(","))
    if (match := _DOTTED.search(name)) and match.start():
        return name[: match.start()], tuple(match[0].strip(".").split("."))
    return name, ()


def join_name(variable: str, indices: Iterable[object]) -> str:
    """The inverse of `split_name`. Labels are quoted only if they would not read back otherwise."""
    if not (labels := tuple(map(str, indices))):
        return variable
    name = f"{variable}[{','.join(labels)}]"
    if all(map(_BARE.fullmatch, labels)) or (all(labels) and split_name(name) == (variable, labels)):
        return name
    return f"{variable}[{','.join(map(_quoted, labels))}]"


def element_names(variable: str, labels: Iterable[Iterable[object]]) -> list[str]:
    """A distinct name for each element in C order, from the labels along each axis."""
    return [join_name(variable, indices) for indices in itertools.product(*map(_distinct, labels))]


def bracketed(names: Sequence[str]) -> list[str]:
    """The names with theta.1.2 spelled theta[1,2], where the dots are indices: PM2.5 has no PM2.1 and stays."""
    parts = [split_name(name) for name in names]
    arrays = _numbered(names, parts)
    return [join_name(*part) if part[0] in arrays else name for name, part in zip(names, parts, strict=True)]


def elements_of(
    names: Sequence[str], dimensions: Mapping[str, Sequence[str]] | None = None
) -> dict[str, list[tuple[tuple[str, ...], int]]]:
    """For each variable, its elements' labels and columns. A name in `dimensions` is a scalar, whatever it ends in."""
    parts = [(name, ()) if name in (dimensions or ()) else split_name(name) for name in names]
    arrays, families = _numbered(names, parts), defaultdict(list)
    for column, (name, part) in enumerate(zip(names, parts, strict=True)):
        variable, indices = part if name.endswith("]") or part[0] in arrays else (name, ())
        families[variable].append((indices, column))
    return dict(families)


def variables_of(
    names: Sequence[str], dimensions: Mapping[str, Sequence[str]] | None = None
) -> dict[str, tuple[list[int], list[list[str]]]]:
    """For each variable, its columns in C order and the labels along each axis.

    Integers are sorted as positions, unless the variable has `dimensions`: then they are labels, and keep their order.
    Elements that fill no grid, such as a matrix's lower triangle, stay scalars: NaN in the gaps would upset ArviZ.
    """
    variables = {}
    for variable, members in elements_of(names, dimensions).items():
        elements = dict(members)
        axes = [list(dict.fromkeys(labels)) for labels in zip(*elements, strict=False)]
        if variable not in (dimensions or ()):
            axes = [sorted(labels, key=int) if are_integers(labels) else labels for labels in axes]
        if len(set(map(len, elements))) == 1 and math.prod(map(len, axes)) == len(elements) == len(members):
            variables[variable] = ([elements[indices] for indices in itertools.product(*axes)], axes)
        else:
            variables |= {names[column]: ([column], []) for _, column in members}
    return variables


def are_integers(labels: Sequence[str]) -> bool:
    return all(map(re.compile(r"0|-?[1-9][0-9]{0,17}").fullmatch, labels))


def _numbered(names: Sequence[str], parts: Sequence[tuple[str, tuple[str, ...]]]) -> set[str]:
    """The variables that have a first element."""
    return {variable for variable, indices in parts if indices and set(indices) <= {"0", "1"}} - set(names)


def _distinct(labels: Iterable[object]) -> list[str]:
    """Labels that print alike, such as 1 and "1", become 1 and 1 (2)."""
    texts = list(map(str, labels))
    given, repeats = set(texts), dict[str, int]()
    for position, text in enumerate(texts):
        repeats[text] = repeats.get(text, 0) + 1
        if repeats[text] > 1:
            while f"{text} ({repeats[text]})" in given:
                repeats[text] += 1
            texts[position] = f"{text} ({repeats[text]})"
    return texts


def _quoted(label: str) -> str:
    return label if _BARE.fullmatch(label) else '"' + label.replace('"', '""') + '"'


def _unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1].replace('""', '"') if text.startswith('"') else text
