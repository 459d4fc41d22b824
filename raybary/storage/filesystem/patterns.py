"""The files that a pattern matches. fsspec's `glob`, and Python's, leave out a folder that they fail to list."""

import fnmatch
import glob
import os
import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from raybary.errors import InputError
from raybary.storage.filesystem.location import Location
from raybary.storage.filesystem.uris import inside, links_of, without_query


def has_pattern(uri: str) -> bool:
    return any(_split(link) for link in links_of(uri))


def expanded(uri: str, storage_options: dict[str, Any] | None = None) -> list[str]:
    """The whole URIs that match, by name and spelled as the pattern is. A listing that fails is an error."""
    links = links_of(uri)
    place, (folder, segments) = next((place, parts) for place, link in enumerate(links) if (parts := _split(link)))
    if len(links) == 1 and os.path.lexists(uri):  # a name such as draws[1].csv
        return [uri]
    base = "::".join([folder, *links[place + 1 :]])
    if has_pattern(base):  # in both an archive's name and its members'
        storages = expanded("::".join(links[place + 1 :]), storage_options)
        patterns = ["::".join([*links[: place + 1], storage]) for storage in storages]
        return [match for pattern in patterns for match in expanded(pattern, storage_options)]
    paths = _walk(Location.of(base or ".", storage_options), segments)
    return ["::".join([*links[:place], inside(base, path)]) for path in sorted(paths)]


def _split(link: str) -> tuple[str, list[str]] | None:
    """The folder before the first wildcard, and the parts of the path from there on."""
    if link.startswith(("http://", "https://")):
        return None
    link, query = without_query(link)
    start = match.end() if (match := re.match(r"\w+://([^/]*[@:][^/]*/)?", link)) else 0  # a host is no pattern
    parts = link[start:].replace(os.sep, "/").split("/")
    first = next((place for place, part in enumerate(parts) if glob.has_magic(part)), None)
    if first is None:
        return None
    folder = link[:start] + "".join(f"{part}/" for part in parts[:first]) + query
    return folder, [part for part in parts[first:] if part]


def _walk(base: Location, segments: Sequence[str]) -> list[str]:
    paths = [""]
    with ThreadPoolExecutor(1 if base.local or not base.filesystem.async_impl else 16) as pool:
        for place, segment in enumerate(segments):
            step = partial(_step, base, segment, last=place == len(segments) - 1)
            paths = [path for matches in pool.map(step, paths) for path in matches]
    return list(dict.fromkeys(path for path in paths if path))


def _step(base: Location, segment: str, path: str, *, last: bool) -> list[str]:
    """The paths that one more part of the pattern leads to from this one."""
    here, prefix = (base / path, f"{path}/") if path else (base, "")
    try:
        if not glob.has_magic(segment):
            return [prefix + segment] if not last or (here / segment).exists() else []
        entries = here.entries()
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise InputError(
            f"{here.label} cannot be listed: {error.strerror or error}. A file that matches could be in it. "
            "Check the path and your right to read it, or give a pattern that leaves it out."
        ) from None
    if base.local and not segment.startswith("."):
        entries = [(name, is_folder) for name, is_folder in entries if not name.startswith(".")]
    if segment != "**":
        names = [name for name, is_folder in entries if is_folder or last]
        return [prefix + name for name in names if fnmatch.fnmatchcase(name, segment)]
    deeper = [sub for name, is_folder in entries if is_folder for sub in _step(base, "**", prefix + name, last=last)]
    return [*([prefix + name for name, is_folder in entries if not is_folder] if last else [path]), *deeper]
