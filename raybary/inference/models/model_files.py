"""A model's Python file, and the modules that lie beside it."""

import ast
import runpy
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from raybary.errors import InputError


def run_file(path: str) -> dict[str, Any]:
    """As a script. It and its own modules are forgotten afterwards.

    So their functions travel to Ray's actors whole, and not by name. And a later call sees a module that has changed,
    or another model's module of the same name.
    """
    folder, known = Path(path).absolute().parent, {name.partition(".")[0] for name in sys.modules}
    sys.path.insert(0, str(folder))
    try:
        return runpy.run_path(path, run_name="raybary_model")
    finally:
        new = {name.partition(".")[0] for name in sys.modules} - known
        own = {name for name in new if _lies_in(folder, sys.modules.get(name))}
        sys.path.remove(str(folder))
        for name in [name for name in sys.modules if name.partition(".")[0] in own]:
            del sys.modules[name]


def files_beside(path: Path) -> list[Path]:
    """The modules and packages beside it that it imports, and those that they import. Nothing is run."""
    files, waiting = {path}, [path]
    while waiting:
        for name in set(imports_of(waiting.pop())) - {"raybary"}:
            module, package = path.with_name(f"{name}.py"), path.with_name(name)
            new = {file for file in (module, *package.rglob("*.py")) if file.is_file()} - files
            files, waiting = files | new, [*waiting, *new]
    return sorted(files - {path})


def imports_of(file: Path) -> Iterator[str]:
    """The top-level names of the modules."""
    for node in syntax_of(file):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.partition(".")[0]


def syntax_of(file: Path) -> list[ast.AST]:
    try:
        return list(ast.walk(ast.parse(file.read_bytes(), str(file))))
    except (SyntaxError, ValueError, OSError) as error:
        raise InputError(f"{file}: {type(error).__name__}: {error}. Correct the model's file.") from None


def _lies_in(folder: Path, module: Any) -> bool:
    places = getattr(module, "__path__", None) or [getattr(module, "__file__", None) or ""]
    return any(Path(place).parent == folder for place in places)
