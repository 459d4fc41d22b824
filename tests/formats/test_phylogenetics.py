"""The traces of BEAST, RevBayes and MrBayes, with the headers that they write."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.formats.samples import DRAWS

LIKELIHOOD, PRIOR = -100 - np.arange(12.0) % 5, -np.arange(12.0) % 3
TRACES = {  # what is above the header, the sampler's columns, and three parameters
    "run{}.log": (
        "#\n#model:\n#<?xml version='1.0'?>\n",
        "Sample posterior likelihood prior treeLikelihood.aco YuleModel.aco BirthDeath",
        "TreeHeight.aco birthRate.aco kappa",
    ),
    "run{}.log.txt": (
        "# BEAST v1.10.4\n",
        "state joint prior likelihood gene.treeLikelihood coalescent speciation",
        "treeModel.rootHeight birthDeath.meanGrowthRate skyline.popSize1",
    ),
    "model_run_{}.log": ("", "Iteration Posterior Likelihood Prior", "speciation extinction pi[1]"),
    "genes.nex.run{}.p": ("[ID: 6783424998]\n", "Gen LnL LnPr", "TL{all} r(A<->C) pi(A)"),
}


def trace(opening, columns, parameters, draws=DRAWS):
    known = dict.fromkeys(("sample", "state", "iteration", "gen"), 1000 * np.arange(12))
    known |= dict.fromkeys(("posterior", "joint"), LIKELIHOOD + PRIOR) | dict.fromkeys(("prior", "lnpr"), PRIOR)
    known["replicate_id"] = np.arange(12) % 2
    rows = np.column_stack([*(known.get(name.lower(), LIKELIHOOD) for name in columns.split()), draws])
    return opening + "".join("\t".join(map(str, row)) + "\t\n" for row in [f"{columns} {parameters}".split(), *rows])


@pytest.mark.parametrize("name", TRACES)
def test_a_folder_of_traces(draws, tmp_path, name):
    for run in (1, 2):
        (tmp_path / name.format(run)).write_text(trace(*TRACES[name], DRAWS * run))
    (tmp_path / "screen.log").write_text("Random number seed: 1\nSample\tposterior\n")
    (tmp_path / "dates.txt").write_text("a\t2001\nb\t2002\n")
    if "_run_" in name:
        (tmp_path / "model.log").write_text(trace(*TRACES[name]))
    table = draws(tmp_path)
    assert (list(table.names), table.chains) == (TRACES[name][2].split(), (12, 12))
    assert_allclose(np.c_[table.log_densities, table.log_priors], np.tile(np.c_[LIKELIHOOD + PRIOR, PRIOR], (2, 1)))
    assert "left out 'dates.txt'" in table.notes[0] and not any("title" in note for note in table.notes)


def test_revbayes_replicates_are_chains(draws):
    table = draws(trace("", "Iteration Replicate_ID Posterior Likelihood Prior", "a b c"))
    assert (table.names, table.chains) == (("a", "b", "c"), (6, 6))
    assert_array_equal(table.values, np.vstack((DRAWS[::2], DRAWS[1::2])))
