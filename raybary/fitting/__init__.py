"""From a model and its data to subsets: each owner reads one part, samples it, and keeps both for the correction."""

from raybary.fitting.by_hand import ByHand
from raybary.fitting.by_library import ByLibrary
from raybary.fitting.fitter import Fitter
from raybary.fitting.parts import Share, rows_of, split
from raybary.fitting.sampled import Sampled, diagnoses
