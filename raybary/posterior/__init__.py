"""Subset posteriors: from the draws of each part of a data set to draws given all of it. Each folder is one step."""

from raybary.posterior.correcting.correction import Corrected, correct
from raybary.posterior.correcting.exact import ModelDensity, Part, load_model, used_columns
from raybary.posterior.correcting.mistakes import checked_model
from raybary.posterior.following import follow
from raybary.posterior.judging.summary import accuracy, summarise
from raybary.posterior.judging.verdict import Verdict, judge
from raybary.posterior.placing.barycenter import whitening
from raybary.posterior.placing.draws import place
from raybary.posterior.settings import Settings
from raybary.posterior.studying.columns import choose_columns, read_reference
from raybary.posterior.studying.subsets import Subsets, study
