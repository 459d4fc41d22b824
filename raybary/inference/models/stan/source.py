"""A Stan program's text, from its file and the files that it includes."""

import os
import re
from pathlib import Path
from typing import NamedTuple, Self

from raybary.errors import InputError
from raybary.inference.models.stan.syntax import STRING_OR_COMMENT

_INCLUDE = re.compile(rf'#include\s+(?:"(?P<quoted>[^"\n]+)"|<(?P<angled>[^>\n]+)>|(?P<bare>\S+))|{STRING_OR_COMMENT}')


class Source(NamedTuple):
    label: str
    text: str
    folder: Path
    """Where every include is looked for, as in CmdStanPy."""
    within: tuple[Path, ...] = ()
    """The included files that lead to this text."""

    @classmethod
    def of(cls, program: object) -> Self:
        if isinstance(program, str) and "{" in program and not program.endswith(".stan"):
            return cls("the Stan program", program, Path.cwd())
        if not isinstance(program, str | os.PathLike):
            raise InputError(f"A Stan program is a path or the program's text, not a {type(program).__name__}.")
        return cls(str(path := Path(program)), _read(path), path.absolute().parent)

    def expanded(self) -> str:
        """With the included files in their places, so that a worker needs none of them."""

        def included(match: re.Match[str]) -> str:
            return match[0] if (path := self._path(match)) is None else self._inner(path).expanded() + "\n"

        return _INCLUDE.sub(included, self.text)

    def includes(self) -> list[Path]:
        paths = filter(None, map(self._path, _INCLUDE.finditer(self.text)))
        return [one for path in paths for one in (path, *self._inner(path).includes())]

    def _path(self, match: re.Match[str]) -> Path | None:
        name = match["quoted"] or match["angled"] or match["bare"]
        return Path(os.path.normpath(self.folder / name)) if name else None

    def _inner(self, path: Path) -> Self:
        if path in self.within:
            raise InputError(f"{path} includes itself. Remove that #include.")
        return self._replace(text=_read(path), within=(*self.within, path))


def _read(path: Path) -> str:
    try:
        return path.read_text("utf-8-sig", errors="replace")  # only comments may be in another encoding
    except OSError as error:
        raise InputError(
            f"The Stan file {path} cannot be read: {error.strerror}. Give the path of a file on this machine."
        ) from None
