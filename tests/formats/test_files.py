import bz2
import gzip
import lzma
import pickle
import subprocess
import sys
from pathlib import Path

import fsspec
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from raybary.common import limits
from raybary.errors import InputError
from raybary.storage.formats import read_table
from tests.formats import fuzz
from tests.formats.samples import DRAWS, NAMES, frame, saved, zipped

CSV = frame().to_csv(index=False).encode()
FILES = {
    "gzip": (gzip.compress(CSV), NAMES),
    "bzip2": (bz2.compress(CSV), NAMES),
    "xz": (lzma.compress(CSV), NAMES),
    "zip": (zipped({"draws.csv": CSV}), NAMES),
    "Parquet": (frame().to_parquet(), NAMES),
    "Parquet with an index": (frame().set_axis(list("abcdefghijkl")).to_parquet(), NAMES),
    "npy": (saved(np.save, np.asfortranarray(DRAWS).astype(">f8")), None),
    "npy of records": (saved(np.save, frame().to_records(index=False)), NAMES),
    "npz": (saved(np.savez, DRAWS), None),
    "npz with names": (saved(np.savez_compressed, values=DRAWS, names=NAMES), NAMES),
    "npz of variables": (saved(np.savez, mu=DRAWS[:, 0], theta=DRAWS[:, 1:]), ("mu", "theta[0]", "theta[1]")),
}


@pytest.mark.parametrize("kind", FILES)
def test_content_decides_the_format_and_a_cut_is_refused(read, kind):
    content, names = FILES[kind]
    table = read(content, "no extension")
    assert_array_equal(table.values, DRAWS)
    assert (table.names, table.notes) == (names, ())
    with pytest.raises(InputError, match="cut off"):
        read(content[:-30])


def test_a_folder_is_chains_matched_by_name(read, tmp_path):
    (tmp_path / "1.csv").write_bytes(CSV)
    (frame() + 1).set_axis(["MU", "theta.1", "theta.2"], axis=1).iloc[:5, ::-1].to_parquet(tmp_path / "2.parquet")
    for clutter in (".DS_Store", "model-stdout.txt", "model_1_config.json", "data.json"):
        (tmp_path / clutter).write_text("{}")
    table = pickle.loads(pickle.dumps(read(tmp_path, "subset")))
    assert_array_equal(table.values, np.vstack([DRAWS, DRAWS[:5] + 1]))
    assert (table.names, table.chains, table.locate(13)) == (NAMES, (12, 5), "2.parquet, row 1")
    assert table.notes == ("subset: left out 'data.json', as not being draws.",)


def test_log_weights_keep_their_ratio_across_chains(read, tmp_path):
    (tmp_path / "1.csv").write_text("x,.log_weight\n1,0\n")
    (tmp_path / "2.csv").write_text(f"x,.log_weight\n2,{np.log(3)}\n")
    assert_allclose(read(tmp_path).masses, [0.25, 0.75])


def test_a_chain_that_is_there_twice_is_noted(read, tmp_path):
    (tmp_path / "1.csv").write_bytes(CSV)
    (tmp_path / "1.csv.gz").write_bytes(gzip.compress(CSV))
    assert "hold the same draws" in read(tmp_path).notes[0]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, "holds no files of draws"),
        ({"1.csv": "a,b\n1,2\n", "2.csv": "a\n1\n"}, "subset/2.csv lacks 'b'"),
        ({"1.csv": "a,b\n1,2\n", "2.csv": "1,2\n"}, "subset/2.csv has no column names"),
        ({"1.csv": "1,2\n", "2.csv": "1\n"}, "subset/2.csv has 1 columns"),
        ({"1.csv": "a,b\n1,2\n", "2.csv": "B,a\n1,2\nx,3\n"}, "subset, 2.csv, line 3: 'b' is the text 'x'"),
    ],
)
def test_a_bad_folder_names_the_file(read, tmp_path, files, message):
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        read(tmp_path, "subset")


def test_any_fsspec_uri(tmp_path):
    folder = f"memory://{tmp_path.name}"
    fsspec.filesystem("memory").pipe({f"{folder}/1.csv": CSV, f"{folder}/2.parquet": FILES["Parquet"][0]})
    assert read_table(folder, label=folder, weight_column=False).chains == (12, 12)


@pytest.mark.parametrize(
    ("path", "message"), [("no/such.csv", "no such file"), ("", "not a path"), ("a\0", "not a path")]
)
def test_a_missing_file(path, message):
    with pytest.raises(InputError, match=message):
        read_table(path, label=path, weight_column=False)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(b"X\n\0\0\0\3"), "cannot be read as a file of R's"),
        (zipped({"[Content_Types].xml": ""}), "no spreadsheet. Save its table as CSV"),
        (b"<!DOCTYPE html>\n1\n", "web page"),
        (b"version https://git-lfs.github.com/spec/v1\nsize 12\n", "git lfs pull"),
        (saved(np.save, DRAWS) * 2, "several arrays"),
        (saved(np.save, np.zeros((4, 5, 6))), r"reshape\(-1, 6\)"),
    ],
    ids=range(6),
)
def test_other_kinds_of_file_are_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_no_file_is_unpickled(read, tmp_path):
    objects = np.array([Touch(tmp_path / "unpickled")])
    pickled = pickle.dumps(objects)
    for content in (pickled, gzip.compress(pickled), saved(np.save, objects), saved(np.savez, x=objects)):
        with pytest.raises(InputError, match="never unpickles"):
            read(content, "draws.npy")
    assert not (tmp_path / "unpickled").exists()


def test_a_header_that_claims_a_huge_array(read, tmp_path):
    import h5py

    header = {"descr": "<f8", "fortran_order": False, "shape": (10**9, 10**4)}
    with pytest.raises(InputError, match=r"promises an array of shape .* \(72.8 TiB\)"):
        read(saved(np.lib.format.write_array_header_1_0, header))
    with h5py.File(tmp_path / "huge.nc", "w") as file:
        file.create_dataset("posterior/x", (10**9, 10**4), "f8", chunks=(10, 10))
    with pytest.raises(InputError, match=r"needs about 72\.8 TiB of memory"):
        read(tmp_path / "huge.nc")


@pytest.mark.parametrize(
    ("limit", "value", "content", "message"),
    [
        ("MAX_LINE_BYTES", 20, CSV, "line .*the limit is 20 bytes"),
        ("MAX_DIMENSION", 2, CSV, "3 columns, and the limit is 2"),
        ("MAX_DRAWS", 11, FILES["Parquet"][0], "12 rows, and the limit is 11"),
        ("MAX_DECOMPRESSED_BYTES", 100, FILES["gzip"][0], "limit of 100 bytes"),
        ("MAX_DECOMPRESSED_BYTES", 100, FILES["zip"][0], "limit of 100 bytes"),
    ],
    ids=range(5),
)
def test_limits(read, monkeypatch, limit, value, content, message):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(InputError, match=message):
        read(content, check=False)


UNDER_A_CAP = """
import resource, sys, psutil, numpy
from raybary.errors import InputError
from raybary.storage.formats import read_table
cap = psutil.Process().memory_info().vms + 2**28
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for source in [*sys.argv[1:], numpy.broadcast_to(1.0, (10**8, 4))]:
    try:
        print(read_table(source, label="it", weight_column=False).values.shape)
    except InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces RLIMIT_AS")
def test_under_a_memory_cap_what_fits_is_read_and_the_rest_refused(tmp_path):
    (tmp_path / "small.csv").write_bytes(CSV)
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(b"1,2\n" * 2**20) * 500)
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(2**30)
    command = [sys.executable, "-c", UNDER_A_CAP, *(tmp_path / name for name in ("small.csv", "bomb.gz", "large.csv"))]
    small, *refusals = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert small == "(12, 3)"
    assert len(refusals) == 3 and all("of memory to read" in refusal for refusal in refusals)
    assert "would fit" in refusals[-1]


@pytest.mark.parametrize("family", ["text", "coda", "json", "images"])
def test_a_little_fuzzing(family, tmp_path):
    originals = fuzz.FAMILIES[family]()

    outcomes = {fuzz.try_case(family, fuzz.make_case(family, originals, 0, number), tmp_path) for number in range(100)}
    assert outcomes == {True, False}
