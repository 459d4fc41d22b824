"""What a result keeps of the rows that were fitted, so that other rows can be coded as those were. It is JSON."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

ByColumn = Mapping[Any, Sequence[Any]]


@dataclass(frozen=True)
class Fitted:
    fingerprint: str = ""
    """Of the data, if they were one table."""
    levels: ByColumn = field(default_factory=dict)
    """Of the columns that have few enough to be groups."""
    padding: ByColumn = field(default_factory=dict)
    """Made-up rows that show a model those levels in their order."""
    categories: ByColumn = field(default_factory=dict)
    """Of the categorical columns."""
    typical: ByColumn = field(default_factory=dict)
    """Two values of each column. They stand in for the outcome, which new rows lack."""
    summaries: Mapping[str, Any] | None = None
    """Stan's transformed data that summarise the rows, such as a mean. None if they could not be told from the rest."""
