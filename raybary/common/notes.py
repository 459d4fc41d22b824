"""Warnings that arise deep inside an owner. They are collected there, for the driver to fetch."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_notes: ContextVar[list[str]] = ContextVar("notes")


def note(*sentences: str) -> None:
    _notes.get([]).extend(sentences)


@contextmanager
def collected_in(notes: list[str]) -> Iterator[None]:
    token = _notes.set(notes)
    try:
        yield
    finally:
        _notes.reset(token)
