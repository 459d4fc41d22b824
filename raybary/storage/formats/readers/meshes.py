"""The vertices of PLY, OBJ and OFF files, by trimesh. Faces, colours and normals are left out."""

import io
import re
from typing import Any

import numpy as np

from raybary.errors import InputError, require
from raybary.measures import Table, as_points

_REMARKS = rb"(?:\xef\xbb\xbf)?(?:[ \t]*(?:#[^\n]*)?\r?\n)*+"
_STARTS = {
    "ply": rb"ply\r?\n(?:comment[^\n]*\n)*format ",
    "off": _REMARKS
    + rb"(?:ST)?C?N?OFF(?:[ \t]*\r?\n"
    + _REMARKS
    + rb")?[ \t]*[0-9]+[ \t]+[0-9]+[ \t]+[0-9]+[ \t]*\r?\n",
    "obj": _REMARKS + rb"(?:(?:mtllib|usemtl|[ogs]|v[nt])\b[^\n]*\n" + _REMARKS + rb")*+v(?:[ \t]+[-+.0-9eE]+){3}",
}
_OBJ_VERTEX = re.compile(rb"(?m)^v(?:[ \t]+\S+){3}")


def mesh_format(content: bytes) -> str | None:
    return next((name for name, start in _STARTS.items() if re.match(start, content)), None)


def read_vertices(content: bytes, kind: str, label: str) -> Table:
    trimesh = require("trimesh", extra="mesh", purpose=f"Reading {label}, which is in the {kind.upper()} format,")
    if kind == "obj":  # trimesh would repeat a vertex for each material and texture that meet there
        content = b"\n".join([*_OBJ_VERTEX.findall(content), b""])
    options = {"fix_texture": False, "skip_materials": True} if kind == "ply" else {}
    parsed = getattr(getattr(trimesh.exchange, kind), f"load_{kind}")(io.BytesIO(content), **options)
    mesh: dict[str, Any] = next(iter(parsed["geometry"].values()), {}) if "geometry" in parsed else parsed
    if not len(vertices := mesh.get("vertices", ())):
        raise InputError(f"{label} has no vertices. Check the program that wrote it.")
    promised = re.search(rb"\nelement vertex ([0-9]+)", content) if kind == "ply" else None
    if promised and int(promised[1]) != len(vertices):
        raise InputError(
            f"{label} is cut off: it has {len(vertices):,} of {int(promised[1]):,} vertices. Write it again."
        )
    return Table(label, as_points(np.asarray(vertices), label), ("x", "y", "z"), locate="vertex {}".format)
