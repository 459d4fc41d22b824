"""Files that R wrote. r/write.R made them, and says what they hold."""

import gzip
import struct
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from raybary.errors import InputError
from tests.formats.samples import NAMES

FILES = Path(__file__).parent / "r"
MU = np.r_[11:17, 21:27]
CHAINED = "draws_df draws_array draws_matrix draws_list draws_rvars mcmc_list array data_frame nimble"


@pytest.mark.parametrize(
    ("name", "chains", "note"),
    [
        *((f"{name}.rds", (6, 6), "") for name in CHAINED.split()),
        ("mcmc.rds", (), ""),
        ("extract.rds", (), ""),
        ("workspace.rda", (6, 6), ""),
        ("matrices.rds", (6, 6), "If they are different subsets"),
        ("two_objects.rda", (6, 6), "'draws' was read as the draws, and 'samples' left out"),
    ],
)
def test_each_layout_gives_the_same_draws(read, name, chains, note):
    table = read(FILES / name)
    assert (table.names, table.chains, table.about.left_out) == (NAMES, chains, ("lp__",))
    assert_array_equal(table.values, MU[:, None] + [0, 0.25, 0.5])
    assert_array_equal(table.log_densities, -MU)
    assert [note in sentence for sentence in table.notes] == [True] * bool(note)


def test_a_text_workspace_with_windows_line_ends_and_a_blank_line(read):
    saved = b"RDA3 A 3 263171 197888 5 UTF-8 1026 1 262153 1 x 14 2 1.5 2.5 254  "  # x <- c(1.5, 2.5)
    assert_array_equal(read(saved.replace(b" ", b"\r\n")).values, [[1.5], [2.5]])


def test_posteriors_weights(read):
    assert_allclose(read(FILES / "weighted.rds").masses, MU / MU.sum())


def test_missing_values_factors_and_dates_are_no_numbers(read):
    table = read(FILES / "untidy.rds", check=False)
    assert_array_equal(table.column("mu"), [1, np.nan])
    assert [cell.content for cell in table.unreadable.values()] == ["the text 'x'", "the text '<Date>'"]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("brmsfit.rds", r"a whole brmsfit.*saveRDS\(posterior::as_draws_df\(fit\)"),
        ("lm.rds", "of class lm"),
        ("raw.rds", "not plain data"),
        ("unnamed_array.rds", r"\(4, 6, 2\), and its axes are unclear"),
        ("two_tables.rda", "several objects that could be draws: 'samples'.* 'table'"),
    ],
)
def test_what_is_refused(read, name, message):
    with pytest.raises(InputError, match=message):
        read(FILES / name)


def test_a_sequence_that_would_fill_the_memory(read):
    content = gzip.decompress((FILES / "draws_df.rds").read_bytes())
    longer = content.replace(struct.pack(">3d", 12, 1, 1), struct.pack(">3d", 1e14, 1, 1))
    with pytest.raises(InputError, match="iB of memory"):
        read(longer)


def test_without_the_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(InputError, match="pip install rdata"):
        read(FILES / "mcmc.rds")


def test_a_folder_of_them(read, tmp_path):
    for name in ("mcmc.rds", "extract.rds"):
        (tmp_path / name).write_bytes((FILES / name).read_bytes())
    assert read(tmp_path).chains == (12, 12)


def test_published_files(read, shared_data):
    nimble = read(shared_data / "public_files/nimble/nimble_mF_ch4.rda")
    assert (nimble.names, nimble.chains, nimble.notes) == (("mu",), (9000,) * 4, ())
    assert (nimble.values.mean(), nimble.values.std(ddof=1)) == pytest.approx((0.0219, 3.0122), abs=1e-4)
    saved, written = (read(shared_data / "brms" / name) for name in ("draws_1.rds", "part_1.csv"))
    assert (saved.names, saved.chains) == (written.names, written.chains)
    assert_allclose(saved.values, written.values)
