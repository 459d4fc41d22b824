"""Step 1: ask the owners about their draws, and choose the coordinates in which to combine them."""

from raybary.inference.preprocessing.columns import MAX_PARAMETERS, Columns, Reader, choose_columns, read_reference
from raybary.inference.preprocessing.coordinates import Coordinates
from raybary.inference.preprocessing.derived import Kind
from raybary.inference.preprocessing.formulas import Formulas, enough_draws
from raybary.inference.preprocessing.generated import scatter_of_means
from raybary.inference.preprocessing.modes import DEEP, SHALLOW, valleys
from raybary.inference.preprocessing.moments import Frame, Gaussian, inverse, matrix_power, multiply
from raybary.inference.preprocessing.naming import is_centred_intercept
from raybary.inference.preprocessing.prior.of_run import RunPrior
from raybary.inference.preprocessing.space import Space
from raybary.inference.preprocessing.subsets import Mode, Projection, Subsets, preprocess
from raybary.inference.preprocessing.survey import LEVELS, coarsest_rounding
from raybary.inference.preprocessing.transforms import CHANCE_MISFIT, Bijector, misfit
