"""MontePython, CosmoSIS, PolyChord and MultiNest."""

import lzma

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from raybary.errors import InputError
from tests.formats.samples import DRAWS, lines

COSMOSIS_NAMES = ("cosmo--h", "cosmo--w", "COSMO--SIGMA_8")
WEIGHTS = np.arange(12) / 66
LOGS = -np.arange(12.0)


def moments(table, columns=slice(None)):
    mean = np.average(table.values, axis=0, weights=table.masses)
    return mean[columns], np.average((table.values - mean) ** 2, axis=0, weights=table.masses)[columns] ** 0.5


@pytest.mark.parametrize("extension", ["txt", "TXT"])
def test_montepython(draws, tmp_path, extension):
    (tmp_path / "2020-01-01_100_.paramnames").write_text("a \t \\alpha\nb \t b\nH0 \t H0\n")
    (tmp_path / "log.param").write_text("data.N = 100\n")
    (tmp_path / "run.log").write_text("2020-01-01_100__1.txt  Number of steps:100\n")
    (tmp_path / f"2020-01-01_100__1.{extension}").write_text(lines(np.c_[range(1, 13), -LOGS, DRAWS], "\t"))
    table = draws(tmp_path)
    assert (table.names, table.masses.tolist()) == (("a", "b", "H0"), list(range(1, 13)))
    assert_array_equal(table.log_densities, LOGS)


def cosmosis(sampler, columns, end="", before=""):
    header = "#" + "\t".join((*COSMOSIS_NAMES, *columns)) + f"\n#sampler={sampler}\n#n_varied=2\n#walkers=4\n## END\n"
    return header + before + lines(np.column_stack((DRAWS, *columns.values())), "\t") + end


@pytest.mark.parametrize(
    ("sampler", "weights"),
    [
        ("multinest", {"weight": WEIGHTS}),
        ("nautilus", {"log_weight": np.r_[-np.inf, np.log(WEIGHTS[1:])]}),
        ("importance", {"old_weight": WEIGHTS * np.exp(-LOGS), "log_weight": LOGS}),
    ],
)
def test_cosmosis_with_masses_and_an_earlier_update(draws, sampler, weights):
    columns = {"prior": np.full(12, -2.0), "post": LOGS} | weights
    earlier = lines(np.ones((5, 3 + len(columns))), "\t")
    table = draws(lzma.compress(cosmosis(sampler, columns, "#nsample=12\n", earlier).encode()))
    assert (table.names, table.about.generated, table.notes) == (COSMOSIS_NAMES, COSMOSIS_NAMES[2:], ())
    assert_allclose(np.c_[table.masses, table.log_densities, table.log_priors], np.c_[WEIGHTS, LOGS, [-2] * 12])


def test_cosmosis_keeps_nearly_even_masses_without_its_comments(draws):
    masses = np.linspace(0.4, 0.5, len(DRAWS))
    table = draws("\t".join((*COSMOSIS_NAMES, "post", "weight")) + "\n" + lines(np.c_[DRAWS, LOGS, masses], "\t"))
    assert table.names == COSMOSIS_NAMES
    assert_allclose(table.masses / table.masses.sum(), masses / masses.sum())


def test_cosmosis_walkers_are_chains(draws):
    table = draws(cosmosis("emcee", {"post": LOGS}), burn_in=1)
    assert table.chains == (2,) * 4
    assert_array_equal(table.values, DRAWS[[4, 8, 5, 9, 6, 10, 7, 11]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (cosmosis("polychord", {"weight": WEIGHTS}), "not a whole nested-sampling run"),
        (cosmosis("polychord", {"weight": WEIGHTS}, "#nsample=13\n"), "not a whole nested-sampling run"),
        (cosmosis("grid", {"post": LOGS}), "does not draw from the posterior"),
        (cosmosis("metropolis", {"post": LOGS}).partition("\n")[2], "lost the first line"),
    ],
    ids=["unfinished", "cut", "grid", "no names"],
)
def test_cosmosis_output_that_is_refused(draws, content, message):
    with pytest.raises(InputError, match=message):
        draws(content)


def test_a_title_in_the_first_comment_names_nothing(read):
    assert read("# Made by hand\n# on 3 May 2020\n" + lines(delimiter=" ")).names is None
    assert read("#a\tb\tc\n# on 3 May 2020\n" + lines(delimiter="\t")).names == ("a", "b", "c")


def nested_run(steps, live=200):
    """Exact nested sampling of Normal(0, 1) under Uniform(-20, 20). A row is x, log L and log L at birth."""
    rng, dead = np.random.default_rng(0), []
    points, births = rng.uniform(-20, 20, live), np.full(live, -1e30)
    for _ in range(steps):
        x = points[worst := np.abs(points).argmax()]
        dead.append((x, -(x**2) / 2, births[worst]))
        points[worst], births[worst] = rng.uniform(-abs(x), abs(x)), -(x**2) / 2
    return np.array(dead), np.c_[points, -(points**2) / 2, births]


@pytest.mark.parametrize("layout", ["PolyChord", "ended", "MultiNest"])
def test_dead_points(draws, tmp_path, layout):
    dead, live = nested_run(600)
    if layout == "ended":
        dead = np.vstack((dead, live))
    if layout == "MultiNest":
        dead, live = np.c_[dead, -np.arange(600) / 200, np.ones(600)], np.c_[live, np.ones(200)]
    root = "run" if layout == "MultiNest" else "run_"
    np.savetxt(tmp_path / f"{root}dead-birth.txt", dead)
    np.savetxt(tmp_path / f"{root}phys_live-birth.txt", live)
    (tmp_path / "run.paramnames").write_text("x \\xi\n")
    table = draws(tmp_path)
    assert (table.names, len(table.values), table.notes, table.log_densities) == (("x",), 800, (), None)
    assert np.ravel(moments(table)) == pytest.approx([0, 1], abs=0.1)


def test_parts_of_a_nested_run(draws, tmp_path):
    dead, live = nested_run(600)
    assert "ends before the peak" in draws(lines(dead, " "), "a_dead-birth.txt").notes[0]
    for name in ("a_phys_live-birth.txt", "a_dead.txt"):
        with pytest.raises(InputError, match=r"Give a_dead-birth\.txt"):
            draws(lines(live[:, 1:], " "), name)
    with pytest.raises(InputError, match="files of the same run"):
        draws(tmp_path / "a_dead-birth.txt")
    with pytest.raises(InputError, match="not log likelihoods at death and at birth"):
        draws(lines(delimiter=" "), "b_dead-birth.txt")
    assert "without their masses" in draws(pd.DataFrame(dead, columns=["x", "logL", "logL_birth"])).notes[-1]


def test_a_nested_samplers_chi_square_is_no_log_density(draws, tmp_path):
    (tmp_path / "run.paramnames").write_text("a\nb\nc\n")
    rows = lines(np.c_[WEIGHTS, 30 + 2 * LOGS, DRAWS], " ")
    assert draws(rows, "run.txt").log_densities is not None  # it may be GetDist's
    (tmp_path / "run.stats").write_text("Evidence estimates:\n")
    table = draws(rows, "run.txt")
    assert (table.names, table.log_densities) == (("a", "b", "c"), None)
    assert_allclose(table.masses, WEIGHTS)


def test_scale_is_a_parameter_unless_dynestys_bounds_are_beside_it(draws):
    table = pd.DataFrame({"a": DRAWS[:, 0], "scale": DRAWS[:, 1], "logvol": LOGS})
    assert draws(table).names == ("a", "scale")
    assert draws(table.assign(bound_iter=0, samples_bound=0)).names == ("a",)


def test_anesthetics_frame(draws):
    kind = type("NestedSamples", (pd.DataFrame,), {"__module__": "anesthetic.samples"})
    rows = pd.MultiIndex.from_arrays([range(12), WEIGHTS], names=[None, "weights"])
    columns = pd.MultiIndex.from_arrays([list("abc"), ["$a$", "$b$", "$c$"]], names=[None, "labels"])
    table = draws(kind(DRAWS, rows, columns))
    assert table.names == ("a", "b", "c")
    assert_allclose(table.masses, WEIGHTS)


def test_published_files(draws, shared_data):
    """The figures are those of GetDist and anesthetic."""
    folder = shared_data / "public_files"
    table = draws(folder / "montepython", burn_in=0.3)
    assert len(table.names) == 26 and moments(table, table.names.index("H0")) == pytest.approx(
        (67.695, 0.912), abs=1e-3
    )
    table = draws(folder / "polychord/pc_dead-birth.txt")
    assert_allclose(moments(table, slice(3)), [[0.00069, 0.0015, 0.10114], [0.09976, 0.10072, 0.09756]], atol=1e-5)
    table = draws(folder / "cosmosis/chain_multi_1.txt.xz")
    assert table.values.shape == (13498, 3) and moments(table, 0) == pytest.approx((0.284, 0.029), abs=1e-3)
