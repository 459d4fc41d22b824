"""Subset posteriors: from the draws of each part of a data set to draws given all of it."""

from raybary.posterior.combination import Combination, combine
from raybary.posterior.settings import Settings
from raybary.posterior.summary import accuracy, summarise

__all__ = ["Combination", "Settings", "accuracy", "combine", "summarise"]
