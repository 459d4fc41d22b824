import io
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from raybary.errors import InputError
from raybary.storage.formats import read_table
from tests.formats.samples import DRAWS, NAMES, frame, lines, saved

HEADER = ",".join(NAMES) + "\n"
CLEAN = HEADER + lines()
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def each_row(template):
    return "".join(template.format(*row, number=number) + "\n" for number, row in enumerate(DRAWS.tolist(), 1))


SAVED_AS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "legacy comment": ("# Größe\n" + CLEAN).encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "DOS end mark": CLEAN + "\x1a",
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "spaces and decimal commas": EUROPEAN.replace(";", " "),
    "quoted decimal commas": HEADER + "".join(f'"{row}"\n' for row in EUROPEAN.split()[1:]).replace(";", '","'),
    "thousands": HEADER + each_row('{},{},"{:,}"'),
    "European thousands": "mu;theta[1];theta[2]\n" + each_row("{};{};{:_}").replace(".", ",").replace("_", "."),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": frame().to_string(index=False),
    "padded": CLEAN.replace(",", " ,  "),
    "quoted": frame().to_csv(index=False, quoting=1),
    "quoted after a space": HEADER + each_row('"{}", "{}", "{}"'),
    "typographic minus": CLEAN.replace("-", "−"),
    "Fortran": HEADER + each_row("{:.9E},{:.9E},{:+.9E}").replace("E", "D"),
    "title": "Draws of subset 3\n" + CLEAN,
    "titles with numbers": 'Run 7, 5" pipe\nSeed,1234\nExported,2024,\n\n' + CLEAN,
    "padded title": "Draws,,\n,,\n" + CLEAN,
    "Excel's hint": "sep=;\n" + EUROPEAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "comments": CLEAN.replace("\n", "\n# 1,2,3\n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "some trailing delimiters": CLEAN.replace("\n", ",,\n", 3),
    "margin": "," + CLEAN.replace("\n", "\n,"),
    "dotted names": "mu,theta.1,theta.2\n" + lines(),
    "R's mangled names": "mu,theta.1.,theta.2.\n" + lines(),
    "NumPy": saved(np.savetxt, DRAWS, header=" ".join(NAMES)),
    "NumPy with commas": saved(np.savetxt, DRAWS, header=",".join(NAMES), delimiter=","),
    "pandas": frame().to_csv(),
    "pandas twice": pd.read_csv(io.StringIO(frame().to_csv())).to_csv(),
    "write.csv": '"","mu","theta[1]","theta[2]"\n' + each_row('"{number}",{},{},{}'),
    "write.csv2": '"";"mu";"theta[1]";"theta[2]"\n' + each_row("N;{};{};{}").replace(".", ",").replace("N", '"1.1"'),
    "write.table": '"mu" "theta[1]" "theta[2]"\n' + each_row('"{number}" {} {} {}'),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_a_file_as_people_save_it_reads_like_the_clean_one(read, way):
    table = read(SAVED_AS[way])
    assert_array_equal(table.values, DRAWS)
    assert (table.names, table.notes) == (NAMES, ())


@pytest.mark.parametrize(
    ("content", "names", "values"),
    [
        ("1,2\n3,4\n", None, [[1, 2], [3, 4]]),
        ("100 200\n300 400\n", None, [[100, 200], [300, 400]]),
        ("1,5;2\n3;4,25\n", None, [[1.5, 2], [3, 4.25]]),
        ("1,2,\n3,4,\n", None, [[1, 2], [3, 4]]),
        ("7", None, [[7]]),
        ("0\n1\n2.5\n3.5\n", None, [[0], [1], [2.5], [3.5]]),
        (",0,1\n0,5,6\n1,7,8\n", None, [[5, 6], [7, 8]]),
        ("# made by hand today\n1 2\n", None, [[1, 2]]),
        ("body weight\n1.5\n2\n", ("body weight",), [[1.5], [2]]),
        ("beta 1\n1.5\n2\n", ("beta 1",), [[1.5], [2]]),
        ("x\n1,5\n-0,25\n3\n", ("x",), [[1.5], [-0.25], [3]]),
        ("beta 1\tbeta 2\n1\t2\n", ("beta 1", "beta 2"), [[1, 2]]),
        ("a\tb\n1 234,5\t2\n", ("a", "b"), [[1234.5, 2]]),
        ("body weight   age\n70  30\n", ("body weight", "age"), [[70, 30]]),
        ("L[1,1],L[2, 1]\n1,2\n", ("L[1,1]", "L[2,1]"), [[1, 2]]),
        ('"dose\n(mg)",y\n1,2\n', ("dose\n(mg)", "y"), [[1, 2]]),
        ('"2019","2020"\n1,2\n', ("2019", "2020"), [[1, 2]]),
        ("base,2019,2020\n1,2.5,3.5\n", ("base", "2019", "2020"), [[1, 2.5, 3.5]]),
        ("#,a,b\n1,2,3\n2,4,5\n", ("a", "b"), [[2, 3], [4, 5]]),
        ("PM2.5,a,a.1\n1,2,3\n", ("PM2.5", "a", "a.1"), [[1, 2, 3]]),
        ("win,draw\n0.5,0.25\n0.4,0.3\n", ("win", "draw"), [[0.5, 0.25], [0.4, 0.3]]),
        ("win,draw\n5,2\n4,1\n", ("win", "draw"), [[5, 2], [4, 1]]),
    ],
)
def test_small_tables_that_look_like_something_else(read, content, names, values):
    table = read(content)
    assert (table.names, table.values.tolist(), table.notes) == (names, values, ())


@pytest.mark.parametrize(
    ("content", "values", "note"),
    [
        ("größe\n1\n".encode("cp1252"), [[1]], "Windows-1252 (Western European): 'größe'"),
        ("a,b\n1,2\n3,4\n5", [[1, 2], [3, 4]], "cut off in the middle of line 4"),
        (b"a,b\n1,2\n3,4\n5\0\0\0\0", [[1, 2], [3, 4]], "cut off in the middle of line 4"),
        ("0,1\n1.5,2.5\n3.5,4.5\n5.5,6.5\n", [[1.5, 2.5], [3.5, 4.5], [5.5, 6.5]], "pandas' column numbers"),
        ("0,1,2\n3,4,5\n", [[0, 1, 2], [3, 4, 5]], "was read as a point"),
        ("x\n1,5\n2,5\n", [[1.5], [2.5]], "one column with decimal commas"),
        ("a;b\n1,234;2\n", [[1.234, 2]], "'1,234' was read as a decimal mark"),
        ("a;b\n1.234;2\n", [[1.234, 2]], "'1.234' was read as a decimal mark"),
        ("My draws\n1.5,2\n3.5,4\n", [[1.5, 2], [3.5, 4]], "line 1 ('My draws') was read as a title"),
        ("My draws\nx\n1\n", [[1]], "line 2 was read as the header"),
        ("Draws\nx\n1\n", [[1]], "line 2 was read as the header"),
        ("Draws, subset 3, final\na,b,c\n1,2,3\n", [[1, 2, 3]], "line 2 was read as the header"),
        ("a,b\n1,5.5,6\n2,7,8\n3,9,9\n", [[5.5, 6], [7, 8], [9, 9]], "column 1 was read as row numbers"),
    ],
)
def test_a_guess_or_a_loss_is_noted(read, content, values, note):
    table = read(content)
    assert table.values.tolist() == values
    assert len(table.notes) == 1 and note in table.notes[0] and table.notes[0].startswith("draws.csv")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no draws or points, only a header"),
        ("Dear reader,\nhello\n", "has no numbers: line 2"),
        ("a,b\n1,2\n\n# skipped\n3,NA\n4,\n", r"line 5: 'b' is NaN or missing \(2 of 3 rows are\)"),
        ('a\n1\n""\n2\n', "line 3: 'a' is NaN"),
        ("1,2\n3,-inf\n", "line 2: column 2 of 2 is infinite"),
        ("a,b\n1,2\n3,oops\n", "line 3: 'b' is the text 'oops', not a number"),
        ("a,b\nfoo,bar\n1,2\n", "line 2: 'a' is the text 'foo'"),
        ("x 1,x 2,x 3\nm,s,kg\n1,2,3\n", "line 2: 'x 1' is the text 'm'"),
        ("1,oops\n2,3\n4,5\n", "line 1: column 2 of 2 is the text 'oops'"),
        ("a,b\n1,2\n#DIV/0!,3\n", "line 3: 'a' is the text '#DIV/0!'"),
        ("a,b\n1,2\n#N/A,3\n", "line 3: 'a' is NaN"),
        ("a,b\n1,2\nTotal,2\n", "line 3: 'a' is the text 'Total'"),
        ("a,b\n1,2\nb,a\n3,4\n", "line 3: 'a' is the text 'b'"),
        ("a,b\noops\n2,3\n4,5\n", "line 2: it has 1 value"),
        ("a,b\n1,2\n3\n4,5\n", "line 3: it has 1 value where other rows have 2"),
        ("a,b\n1,2\n3,4\n5,6,7\n", "line 4: it has 3 values"),
        ("a b c\n1 2 3\n4 5\n6 7 8\n", "line 3: it has 2 values"),
        ("a,b,c\n1,2\n", "the header has 3 names, but line 2 has 2 values"),
        ("a,b\n1,5,2,5\n", "put semicolons between them"),
        ("a,a\n1,2\n", "2 columns named 'a'"),
        ("t.1,t[1]\n1,2\n", r"2 columns named 't\[1\]'"),
        ("a,,c\n1,2.5,3\n", "column 2 holds values but has no name"),
        ("a,,c\n1,2,3\n", "column 2 holds values but has no name"),
        ('a,b\n"1,234",2\n', "line 2: '1,234' may have a decimal comma or a comma between thousands"),
        ("a;b\n0,5;1\n2;0.5\n", r"line 2: '0,5' has a decimal comma, but '0.5' \(line 3\)"),
        ("lp__,.draw\n1,2\n", "no columns of coordinates or parameters"),
        (b"\x01\x02\x00\x03" * 9, "neither text nor a binary format"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(InputError, match=f"^draws.csv.*{message}"):
        read(content)


def test_a_text_or_nan_column_matters_only_if_it_is_selected(read):
    table = read('a,remark,gap,b\n1,"two\nlines, 5",,2\n3,5" pipe,NA,4\n5,x,,6\n', check=False)
    table = pickle.loads(pickle.dumps(table))
    assert table.select(["b", "a"]).checked().values.tolist() == [[2, 1], [4, 3], [6, 5]]
    assert table.locate(1) == "line 4"
    with pytest.raises(InputError, match="line 2: 'remark' is the text"):
        table.select(["a", "remark"]).checked()


@pytest.mark.parametrize(
    "header", [".chain,.iteration,.draw", "chain,draw,lp__", "Chain,Iteration,energy__", "chain__,iter__,draw__"]
)
@pytest.mark.parametrize("chains", [("2", "1"), ("chain:b", "chain:a")])
def test_counters_are_dropped_and_interleaved_chains_are_gathered(read, header, chains):
    rows = "".join(f"{chains[row % 2]},{row // 2},{row},{value}\n" for row, value in enumerate([1, 10, 2, 20, 3]))
    table = read(f"{header},x\n{rows}")
    assert (table.names, table.chains, table.values.ravel().tolist()) == (("x",), (3, 2), [1, 2, 3, 10, 20])
    assert table.locate(3) == "line 3"


def test_joined_files_are_chains(read):
    table = read(CLEAN.encode("utf-8-sig") + (HEADER + lines(DRAWS[:5])).encode("utf-8-sig"))
    assert table.chains == (12, 5)
    assert_array_equal(table.values, np.vstack([DRAWS, DRAWS[:5]]))


def test_weight_is_a_mass_only_where_asked(read):
    content = "x, Weight\n1,3\n2,0\n"
    assert read(content).names == ("x", "Weight")
    table = read(content, weight_column=True)
    assert (table.names, table.masses.tolist()) == (("x",), [3, 0])
    with pytest.raises(InputError, match=r"line 3: the mass \(weight\) is negative"):
        read("x,weight\n1,3\n2,-1\n", weight_column=True)
    with pytest.raises(InputError, match="line 2: the mass 'weight' is the text 'heavy'"):
        read("x,weight\n1,heavy\n", weight_column=True)
    with pytest.raises(InputError, match="masses in both"):
        read("x,weight,.log_weight\n1,1,0\n", weight_column=True)


def test_log_weights_are_masses_however_small(read):
    table = read(f"x,.log_weight\n1,-5000\n2,{-5000 + np.log(3)}\n3,-Inf\n")
    assert_allclose(table.masses, [0.25, 0.75, 0])
    with pytest.raises(InputError, match=r"line 3: the mass \(weight\) is NaN"):
        read("x,.log_weight\n1,0\n2,NA\n")


def test_what_settles_a_decimal_mark_may_come_late(read):
    table = read("a\tb\n" + "1.234\t7\n" * 500 + "2\t0,5\n")
    assert table.values[[0, -1]].tolist() == [[1234, 7], [2, 0.5]]


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    arrays(float, st.tuples(st.integers(1, 6), st.integers(1, 4)), elements=st.floats(-1e100, 1e100)),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), (" ", "."), ("|", ".")]),
    st.booleans(),
    st.sampled_from([0, 1, 2]),
)
@example(values=np.zeros((1, 1)), marks=(" ", "."), index=True, quoting=0)
@example(values=np.ones((2, 2)), marks=(" ", "."), index=True, quoting=0)
def test_whatever_pandas_writes_reads_back_bit_for_bit(tmp_path_factory, values, marks, index, quoting):
    path = tmp_path_factory.getbasetemp() / "written.csv"
    names = tuple("abcd"[: values.shape[1]])
    written = pd.DataFrame(values, columns=names)
    written.to_csv(path, sep=marks[0], decimal=marks[1], index=index, quoting=quoting, float_format="%.17e")
    table = read_table(path, label="written", weight_column=False)
    assert table.names == names
    assert_array_equal(table.values, values)
