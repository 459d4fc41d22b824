"""Draws in JSON: posteriordb's chains, Bilby's result, names with their draws, an object per draw, or nested lists."""

import json
import re
from collections import Counter
from typing import Any

import numpy as np

from raybary.common import limits
from raybary.errors import InputError
from raybary.measures import Empirical, Table, as_array, as_points
from raybary.storage.formats.columns.chains import join_chains
from raybary.storage.formats.columns.names import listing
from raybary.storage.formats.readers.variables import from_mapping
from raybary.storage.formats.text.lines import decode

_START = re.compile(rb'\s*+(\{\s*+["}]|\[\s*+([\[{\]]|[-0-9.eE+]++\s*+(,|\]\s*+$)))')
_SPACE = re.compile(r"\s*")
_BYTES_PER_BYTE = 12  # "0.5," becomes a Python float in a list, and then an element of an array


def is_json(content: bytes) -> bool:
    return _START.match(content) is not None


def read_json(content: bytes, label: str) -> Table:
    limits.check_memory(label, _BYTES_PER_BYTE * len(content), "Thin it, or save it as Parquet.")
    document = _parse(decode(content), label)
    if isinstance(document, dict):
        return _from_object(document, label)
    if not isinstance(document, list) or not document or not all(isinstance(item, dict) for item in document):
        return Table(label, as_points(_array(document, label), label))
    if all(isinstance(value, list) for value in document[0].values()):
        titles = [f"chain {number}" for number in range(1, len(document) + 1)]
        chains = [_from_columns(chain, f"{label}, {title}") for title, chain in zip(titles, document, strict=True)]
        return join_chains(chains, titles, label)
    return _from_records(document, label)


def _parse(text: str, label: str) -> Any:
    """One document, or the list of them if there is one on each line."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(mapping := dict(pairs)) < len(pairs):
            name = Counter(name for name, _ in pairs).most_common(1)[0][0]
            raise InputError(f"{label} gives {name!r} twice in one object. Give each column its own name.")
        return mapping

    decoder, documents, position = json.JSONDecoder(object_pairs_hook=unique, parse_int=float), [], 0
    try:
        while (space := _SPACE.match(text, position)) and space.end() < len(text):
            document, position = decoder.raw_decode(text, space.end())
            documents.append(document)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{label}, line {error.lineno}, column {error.colno}: this is not valid JSON ({error.msg}). "
            "Correct it, or write the file again if it was cut off."
        ) from None
    except RecursionError:
        raise InputError(f"{label} is nested too deeply to hold draws. Give each name a list of numbers.") from None
    return documents[0] if len(documents) == 1 else documents


def _array(value: Any, label: str) -> np.ndarray:
    """NumPy would turn every number into text for the sake of one word."""
    array = as_array(value, label)
    return np.array(value, dtype=object) if array.dtype.kind == "U" else array


def _from_object(document: dict[str, Any], label: str) -> Table:
    if isinstance(document.get("posterior"), dict) and "__dataframe__" in document["posterior"]:
        return _from_bilby(document, label)
    if "search_parameter_keys" in document:
        raise InputError(f"{label} is a Bilby result with no posterior. Let its sampler finish, and save it again.")
    if isinstance(document.get("posterior"), dict):
        raise InputError(f"{label} is ArviZ's JSON, which raybary does not read. Save it with to_netcdf() instead.")
    if {"columns", "data"} <= set(document) <= {"columns", "data", "index"}:  # pandas' orient="split"
        points = as_points(_array(document["data"], label), label)
        measure = Empirical(points)
        measure.names = document["columns"]
        return measure.to_table(label)
    columns = list(document.values())
    if columns and all(isinstance(column, dict) and column.keys() == columns[0].keys() for column in columns):
        return _from_nested(document, label)
    return _from_columns(document, label)


def _from_bilby(result: dict[str, Any], label: str) -> Table:
    """The posterior's columns that hold plain numbers. Others, such as a complex signal-to-noise ratio, are derived."""
    content, sampled = result["posterior"].get("content"), result.get("search_parameter_keys")
    if not isinstance(content, dict) or not isinstance(sampled, list):
        raise InputError(f"{label} is not a Bilby result as save_to_file() writes it. Save it again.")
    others = [name for name, cells in content.items() if not isinstance(cells, list) or not _are_numbers(cells)]
    table = _from_columns({name: cells for name, cells in content.items() if name not in others}, label)
    table = table.saying(generated=tuple(name for name in table.names or () if name not in sampled))
    return table.noting(f"{label}: left out {listing(others)}, for not being real numbers.") if others else table


def _are_numbers(cells: list[Any]) -> bool:
    return all(isinstance(cell, float | bool | None) for cell in cells)


def _from_nested(document: dict[str, dict[str, Any]], label: str) -> Table:
    """pandas nests rows in columns, or on request columns in rows. The keys that are numbers are the rows'."""
    inner = next(iter(document.values()))
    outer_numbered, inner_numbered = (all(key.isdigit() for key in keys) for keys in (document, inner))
    if outer_numbered and not inner_numbered:
        return _from_records(list(document.values()), label)
    table = _from_columns({name: [column[row] for row in inner] for name, column in document.items()}, label)
    if outer_numbered != inner_numbered:
        return table
    return table.noting(f"{label}: the outer keys ({listing(list(document), 3)}) were read as columns, not as rows.")


def _from_records(records: list[dict[str, Any]], label: str) -> Table:
    for row, record in enumerate(records):
        if differing := sorted(record.keys() ^ records[0].keys()):
            raise InputError(
                f"{label}: only one of rows 0 and {row} has {listing(differing)}. Give all the same names."
            )
    return _from_columns({name: [record[name] for record in records] for name in records[0]}, label)


def _from_columns(columns: dict[str, Any], label: str) -> Table:
    # JSON can escape half of a surrogate pair, which no other file could then hold.
    names = [name.encode(errors="backslashreplace").decode() for name in columns]
    arrays = [_array(column, f"{label}: {name!r}") for name, column in columns.items()]
    return from_mapping(dict(zip(names, arrays, strict=True)), label)
