"""From a model and its data to subsets: each owner reads one part, samples it, and keeps both for the correction."""

from raybary.inference.fitting.by_hand import ByHand
from raybary.inference.fitting.by_library import ByLibrary
from raybary.inference.fitting.fitter import Fitter
from raybary.inference.fitting.sampled import Sampled, diagnoses
from raybary.inference.models.data import Share, rows_of, split
