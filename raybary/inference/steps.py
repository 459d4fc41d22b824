"""Subset posteriors: from the draws of each part of a data set to draws given all of it. Each folder is one step."""

from raybary.inference.combination.barycenter import whitening
from raybary.inference.combination.draws import combined_draws
from raybary.inference.correction.correction import Corrected, correct
from raybary.inference.correction.model_checks import checked_model
from raybary.inference.correction.model_density import ModelDensity, Part, load_model, used_columns
from raybary.inference.diagnostics.verdict import Verdict, diagnose
from raybary.inference.generated_quantities import with_generated_quantities
from raybary.inference.preprocessing.columns import choose_columns, read_reference
from raybary.inference.preprocessing.subsets import Subsets, preprocess
from raybary.inference.settings import Settings
from raybary.inference.statistics.summary import accuracy, summarise
