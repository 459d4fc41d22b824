"""As much of a Stan program's structure as its rows need: blocks, declarations, and which variables depend on which.

Stan has compiled the text already, so it is valid.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

BLOCKS = (
    "functions",
    "data",
    "transformed data",
    "parameters",
    "transformed parameters",
    "model",
    "generated quantities",
)
STRING_OR_COMMENT = r'"[^"\n]*"|//[^\n]*|/\*(?s:.*?)\*/'
_TYPES = {
    "int": "int",
    "real": "real",
    "row_vector": "row_vector",
    **dict.fromkeys(
        ["vector", "simplex", "unit_vector", "sum_to_zero_vector", "ordered", "positive_ordered"], "vector"
    ),
    **dict.fromkeys(["matrix", "cov_matrix", "corr_matrix", "cholesky_factor_cov", "cholesky_factor_corr"], "matrix"),
    **dict.fromkeys(["row_stochastic_matrix", "column_stochastic_matrix", "sum_to_zero_matrix"], "matrix"),
}
_DECLARATION = re.compile(r"\s*(?:array\s*\[(#*)\]\s*)?(\w+)\s*(?:<[^>]*>\s*)?(?:\[(#*)\])?(.*)", re.DOTALL)
_STATEMENT_END = re.compile(r";(?!\s*else\b)|\}(?=\s*(?!else\b)[A-Za-z{])")
_ASSIGNMENT = re.compile(r"([A-Za-z]\w*)\s*(?:\[#*\]\s*)*(?:\.?[-+*/])?=(?!=)")


class Declaration(NamedTuple):
    name: str
    type: str
    """Of an element of the array, as it was written."""
    sizes: tuple[str, ...]
    """An expression for each axis."""
    array_axes: int

    @property
    def is_integer(self) -> bool:
        return self.type == "int"

    def text(self) -> str:
        """With no constraint and no semicolon."""
        outer, inner = (", ".join(some) for some in (self.sizes[: self.array_axes], self.sizes[self.array_axes :]))
        return f"array[{outer}] " * bool(outer) + _TYPES[self.type] + f"[{inner}]" * bool(inner) + f" {self.name}"


@dataclass(frozen=True, eq=False)
class Syntax:
    blocks: Mapping[str, str]
    """What stands between each one's braces, with no comments."""

    @classmethod
    def of(cls, code: str) -> Self:
        def blank(match: re.Match[str]) -> str:
            return re.sub(r"[][(){};]", " ", match[0]) if match[0].startswith('"') else " "

        code = re.sub(STRING_OR_COMMENT, blank, code)
        matches = re.finditer(r"([a-z][a-z\s]*)\{(#*)\}", _outline(code))
        return cls(dict.fromkeys(BLOCKS, "") | {" ".join(one[1].split()): code[slice(*one.span(2))] for one in matches})

    def replace(self, blocks: Mapping[str, str]) -> Self:
        return type(self)({**self.blocks, **blocks})

    @cached_property
    def code(self) -> str:
        return "".join(f"{name} {{{text}}}\n" for name, text in self.blocks.items() if text.strip())

    def declarations(self, *blocks: str) -> list[Declaration]:
        """Those that later blocks can see."""
        return [
            one for block in blocks for statement in _statements(self.blocks[block]) for one in _declared(statement)
        ]

    def without_declarations(self, block: str, names: Collection[str]) -> str:
        """The block's text. A statement that also declares other variables stays."""
        statements = [(text, [one.name for one in _declared(text)]) for text in _statements(self.blocks[block])]
        return "".join(text for text, declared in statements if not declared or not {*declared} <= {*names})

    def random_functions(self) -> set[str]:
        return {name for name in self.mentions("generated quantities") if name.endswith("_rng")}

    def mentions(self, *blocks: str) -> set[str]:
        return {name for block in blocks for name in identifiers(self.blocks[block])}

    def dependents(self, names: Collection[str], *blocks: str) -> set[str]:
        """These variables, and all that the blocks may compute from them. Stan's functions change no argument."""
        dependents = set(names)
        for statement in (statement for block in blocks for statement in _statements(self.blocks[block])):
            if dependents & identifiers(statement):
                dependents |= {one.name for one in _declared(statement)}
                dependents |= set(_ASSIGNMENT.findall(_outline(statement, "[", "]"))) - {"lower", "upper"}
        return dependents


def identifiers(text: str) -> set[str]:
    return set(re.findall(r"\b[A-Za-z]\w*", text))


def _outline(text: str, opening: str = "([{", closing: str = ")]}") -> str:
    """With a # for each character inside brackets, so that a pattern sees one level and its spans fit the text."""
    characters, depth = [], 0
    for character in text:
        depth -= character in closing
        characters.append("#" if depth else character)
        depth += character in opening
    return "".join(characters)


def _statements(block: str) -> list[str]:
    ends = [match.end() for match in _STATEMENT_END.finditer(_outline(block))]
    return [block[start:end] for start, end in zip([0, *ends], [*ends, None], strict=True)]


def _listed(text: str) -> list[str]:
    commas = [match.start() for match in re.finditer(",", _outline(text))]
    return [text[start + 1 : end].strip() for start, end in zip([-1, *commas], [*commas, None], strict=True) if text]


def _declared(statement: str) -> Iterator[Declaration]:
    if not (match := _DECLARATION.match(_outline(statement))) or match[2] not in _TYPES:
        return
    outer, inner, definitions = (_listed(statement[slice(*match.span(group))]) for group in (1, 3, 4))
    if _TYPES[match[2]] == "matrix" and len(inner) == 1:
        inner *= 2
    for definition in definitions:
        yield Declaration(re.split(r"\W", definition)[0], match[2], (*outer, *inner), len(outer))
