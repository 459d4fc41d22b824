"""Which of a folder's files are its chains."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence

from raybary.storage.formats.readers import coda, dead_points, getdist

PACKED = r"(\.(gz|bz2|xz|zip))?"
_TABLES = rf"(?i).*\.(csv|tsv|parquet|pq|feather|arrow|npy|npz|nc|nc4|h5|hdf5){PACKED}"
_LOGS = rf"(?i).*\.(log|p|log\.txt){PACKED}"
_TEXTS = rf"(?i).*\.(txt|dat|out|json|jsonl){PACKED}|.*\.(gz|bz2|xz|zip)"
_R_FILES = r"(?i).*\.(rds|rda|rdata)"
# What file managers, Spark and Stan's interfaces leave beside the draws.
_CLUTTER = (
    r"(?i)\..*|~\$.*|_SUCCESS|_(common_)?metadata|thumbs\.db|desktop\.ini|(readme|licen[cs]e)\b.*"
    r"|.*[-_](stdout|stderr)(_[0-9]+)?\.txt|.*_(config|metric)(_[0-9]+)?\.json|(.*-)?(profile|diagnostic)([-_].*)?\.csv"
    rf"|{getdist.COMPANION}"
)
# The header of BEAST, RevBayes or MrBayes, below only comments. A copy of the screen's output has other lines first.
_TRACE = re.compile(rb"(?:\xef\xbb\xbf)?(?:[#\[][^\n]*+\n|\r?\n)*+(state|Sample|Iteration|Gen)[\t,]")


def without_clutter(names: Collection[str]) -> list[str]:
    """Without what never holds draws of its own."""
    indexes = {coda.index_name(name) for name in names}
    kept = [name for name in names if name not in indexes and not re.fullmatch(_CLUTTER, name)]
    return [name for name in kept if not _joins_runs(name, names)]


def _joins_runs(name: str, names: Collection[str]) -> bool:
    """RevBayes repeats the rows of x_run_1.log and x_run_2.log in x.log."""
    return ".log" in name and all(name.replace(".log", f"_run_{run}.log") in names for run in (1, 2))


def chain_files(names: Sequence[str], start_of: Callable[[str], bytes]) -> list[str]:
    """The files of the first kind that is there. Beside it, the later kinds are logs, data and fitted models."""

    def matching(pattern: str) -> list[str]:
        return [name for name in names if re.fullmatch(pattern, name)]

    def kinds() -> Iterator[list[str]]:
        yield from map(matching, (_TABLES, dead_points.DEAD_POINTS))
        yield [name for name in matching(_LOGS) if _TRACE.match(start_of(name))]
        yield from map(matching, (_TEXTS, _R_FILES, _LOGS))

    return next(filter(None, kinds()), [])
