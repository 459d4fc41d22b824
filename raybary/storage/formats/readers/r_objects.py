"""The objects in a file that R saved. rdata parses them as data, so no function or promise in them is ever run."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from raybary.common import limits
from raybary.common.arrays import Floats
from raybary.errors import require
from raybary.storage.formats.text.lines import decode

_WORKSPACE = rb"RD[XAB][23]\r?\n"
# After the workspace's mark, or saveRDS's in big-endian, native and text form, comes the format's version.
R_MAGIC = _WORKSPACE + rb"|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n[0-9]{6}\r?\n(131840|197888)\r?\n"
_TEXT_FORM = rb"(RDA[23]\r?\n)?A\r?\n"
_BYTES_PER_BYTE, _BYTES_PER_ELEMENT = 4, 48  # of a sequence such as 1:n, which rdata builds from Python's integers


@dataclass(frozen=True, eq=False)
class RValue:
    """A vector, list or other object, with its attributes. Only what is asked for is converted."""

    node: Any

    @property
    def kind(self) -> str:
        return str(self.node.info.type.name)

    @property
    def is_numeric(self) -> bool:
        return self.kind in ("REAL", "INT", "LGL")

    @property
    def is_list(self) -> bool:
        return self.kind == "VEC"

    @cached_property
    def attributes(self) -> dict[str, "RValue"]:
        return dict(_pairs(self.node.attributes))

    @property
    def classes(self) -> list[str]:
        return self.words("class")

    @property
    def shape(self) -> tuple[int, ...]:
        lengths = self.attributes.get("dim")
        return tuple(map(int, lengths.node.value)) if lengths else (len(self.node.value),)

    def words(self, attribute: str) -> list[str]:
        return [word or "" for word in self.attributes[attribute].strings()] if attribute in self.attributes else []

    def labels(self, axis: int) -> list[str]:
        """The `dimnames` of one axis, or nothing."""
        axes = self.attributes["dimnames"].items() if "dimnames" in self.attributes else []
        return [word or "" for word in axes[axis][1].strings()] if axes else []

    def strings(self) -> list[str | None]:
        """None stands for NA."""
        cells = [cell.value for cell in self.node.value] if self.kind == "STR" else []
        return [None if cell is None else decode(cell) for cell in cells]

    def numbers(self) -> Floats:
        """In its shape, with NaN for NA."""
        flat = np.ma.filled(self.node.value.astype(np.float64), np.nan)
        # R's NA is a signalling NaN, on which NumPy's arithmetic warns.
        return np.where(np.isnan(flat), np.nan, flat).reshape(self.shape, order="F")

    def items(self) -> list[tuple[str, "RValue"]]:
        """A list's elements, each with its name or "", or a workspace's objects."""
        if not self.is_list:
            return list(_pairs(self.node))
        names = self.words("names") or [""] * len(self.node.value)
        return [(name, RValue(_resolved(node))) for name, node in zip(names, self.node.value, strict=True)]


def is_workspace(content: bytes) -> bool:
    """Whether `save` wrote it, and not `saveRDS`."""
    return re.match(_WORKSPACE, content) is not None


def parse(content: bytes, label: str) -> RValue:
    require("rdata", extra="r", purpose=f"Reading {label}, a file of R's,")
    from rdata import parser

    limits.check_memory(label, _BYTES_PER_BYTE * len(content))
    if re.match(_TEXT_FORM, content):  # Git and editors change its line ends, and rdata takes only R's own
        content = content.replace(b"\r\n", b"\n").rstrip() + b"\n"
    builders = dict(parser.DEFAULT_ALTREP_MAP)
    builders |= {name: partial(_sequence, builders[name], label) for name in (b"compact_intseq", b"compact_realseq")}
    extension = ".rda" if is_workspace(content) else ".rds"
    return RValue(parser.parse_data(content, altrep_constructor_dict=builders, extension=extension).object)


def _sequence(build: Any, label: str, state: Any) -> Any:
    """R stores 1:n as three numbers, so a tiny file can ask for any amount of memory."""
    limits.check_memory(label, _BYTES_PER_ELEMENT * int(state.value[0]))
    return build(state)


def _resolved(node: Any) -> Any:
    return node.referenced_object or node


def _pairs(node: Any) -> Iterator[tuple[str, RValue]]:
    """The named cells of a pairlist."""
    while node is not None and node.info.type.name == "LIST":
        first, rest = node.value
        yield decode(_resolved(node.tag).value.value) if node.tag else "", RValue(_resolved(first))
        node = rest
