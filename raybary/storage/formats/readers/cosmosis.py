"""CosmoSIS's chains, whose comments say which rows are the result and how they are laid out."""

import re
from dataclasses import replace

import numpy as np

from raybary.errors import InputError
from raybary.measures import Table
from raybary.storage.formats.columns.masses import with_log_weights
from raybary.storage.formats.readers.delimited import read_delimited
from raybary.storage.formats.text.lines import Text

_SETTING = re.compile(r'[\s"]*#(\w+)=([\w.+-]+)')
_NO_POSTERIOR = re.compile("apriori|fisher|grid|gridmax|list|p?maxlike|minuit|snake|star|test")
_REWRITING = ("multinest", "polychord")  # they append all their points again at each update
_ENSEMBLES = ("emcee", "zeus")


def is_cosmosis(text: Text) -> bool:
    settings = (_SETTING.match(line) for line in text.comments[:6])
    return {"sampler", "n_varied"} <= {setting[1] for setting in settings if setting}


def read_cosmosis(text: Text) -> Table:
    settings = {match[1]: match[2] for match in map(_SETTING.match, text.comments) if match}
    counts = {key: int(value) for key, value in settings.items() if re.fullmatch("[1-9][0-9]{0,14}", value)}
    if _NO_POSTERIOR.fullmatch(sampler := settings["sampler"]):
        raise InputError(
            f"{text.label} comes from CosmoSIS's {sampler!r}, which does not draw from the posterior. "
            "Run a sampler that does, such as metropolis, emcee or polychord."
        )
    table = read_delimited(text)[0]
    if (names := table.names) is None:
        raise InputError(
            f"{text.label} has lost the first line, where CosmoSIS names its columns. Give the whole file."
        )
    rows = len(table.values)
    if {"weight", "log_weight"}.intersection(names):
        if ("nsample" not in counts and sampler in _REWRITING) or counts.get("nsample", 0) > rows:
            raise InputError(
                f"{text.label} is not a whole nested-sampling run: it does not end in a line #nsample=N after at least "
                "N rows. Let CosmoSIS finish, and give the whole file."
            )
        table = _weighted(table.take(range(rows - counts.get("nsample", rows), rows)))
    elif sampler in _ENSEMBLES and (walkers := counts.get("walkers", rows)) < rows:
        steps = np.arange(rows) % walkers  # each step writes a row for every walker
        table = replace(table.take(np.argsort(steps, kind="stable")), chains=tuple(np.bincount(steps).tolist()))
    return table.saying(generated=tuple(name for name in names[counts.get("n_varied", len(names)) :] if "--" in name))


def _weighted(table: Table) -> Table:
    """Importance sampling of a weighted chain keeps the earlier weights, and the masses are the product."""
    columns = [name for name in table.names or () if re.fullmatch("(old_)?(log_)?weight", name)]
    with np.errstate(all="ignore"):
        logs = [table.column(name) if "log" in name else np.log(table.column(name)) for name in columns]
    return with_log_weights(table.without(columns), np.sum(logs, axis=0))
