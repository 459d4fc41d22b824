"""The result of `combine` and `fit`."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from raybary.common.arrays import Floats
from raybary.inference.statistics.convergence import chain_diagnostics
from raybary.interface import report
from raybary.interface.report.charts import paired_columns
from raybary.interface.report.outline import FEW_COLUMNS, outline_of
from raybary.interface.results.base import Result
from raybary.interface.results.kept import Kept
from raybary.storage import formats
from raybary.storage.runs import Stored

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Result):
    """Draws that stand for the posterior given all the data.

    Attributes:
        draws: (size, D) float64. Markov chains follow each other, and any other draws are in a random order.
        names: The D parameters' names.
        warnings: Reasons to doubt it, as sentences.
        disagreement: How much the subsets' means differ. It is near 1 if they differ by chance alone.
        accuracy: For each parameter of the `reference`, 1 − ½∫|q − p| against it. Empty if there was none.
        correction: Where the log densities that corrected the draws came from: "model", "stored" or "none".
        effective_size: The effective sample size of the worst parameter, up to `size`. None if uncorrected.
        converged: False if the draws cannot be trusted as the posterior. The `warnings` then say why.
        history: A record of each of the barycenter's rounds. The other methods, and a start from the mode, have none.
        log_evidence: The log marginal likelihood, or None where it cannot be had.
        log_evidence_error: Its Monte Carlo standard error.
        log_evidence_note: Why it is None, or else how it was estimated.

    Example:
        >>> subsets = np.random.default_rng(0).normal(size=(4, 1000, 2))
        >>> posterior = raybary.combine(list(subsets), likelihood="powered", size=100)
        >>> posterior.draws.shape, posterior.names, posterior.warnings
        ((100, 2), ['x1', 'x2'], [])
    """

    _kind, _rows = "posterior", "draws"
    _apart = ("_kept",)

    draws: Floats
    disagreement: float
    accuracy: dict[str, float]
    correction: str = "none"
    effective_size: float | None = None
    _moves: dict[str, float] = field(default_factory=dict)  # of each mean by the correction, in standard deviations
    _failures: list[str] = field(default_factory=list)  # the warnings that make `converged` False
    _start: str = ""
    _corrector: str = ""
    _chains: int = 0
    _divergent: list[int] = field(default_factory=list)  # rows
    log_evidence: float | None = None
    log_evidence_error: float | None = None
    log_evidence_note: str = "This result is from an earlier release, which did not compute the evidence."
    _kept: Kept = field(default_factory=Kept)

    @property
    def diagnostics(self) -> "pandas.DataFrame":
        """Each parameter's `ess_bulk`, `ess_tail` and `r_hat`, as ArviZ computes them, with NaN where none applies.

        Draws from importance sampling are not chains. Their `ess_bulk` is the weights' effective size.
        """
        import pandas

        frame = pandas.DataFrame(self._diagnostics, index=self.names, copy=True)
        return frame if self._chains or not self.effective_size else frame.assign(ess_bulk=self.effective_size)

    def to_arviz(self) -> Any:
        """Return the draws for ArviZ, with vectors and matrices in their own shapes.

        Markov chains stay chains, with their divergences, and other draws are one chain. The attributes `converged`
        (1 or 0) and `warnings` go with them.

        Raises:
            InputError: ArviZ is not installed.

        Example:
            >>> subsets = [{"beta": draws} for draws in np.random.default_rng(0).normal(size=(4, 1000, 2))]
            >>> raybary.combine(subsets, likelihood="powered", size=100).to_arviz().posterior["beta"].shape
            (1, 100, 2)
        """
        return formats.to_arviz(self.draws, self.names, self._metadata())

    @cached_property
    def _diagnostics(self) -> dict[str, Floats]:
        """Kept, since ranking every column is the dearest step of a wide result."""
        return chain_diagnostics(self.draws, self._chains)

    def _stored(self) -> Stored:
        return replace(super()._stored(), kept=self._kept.files())

    def _picture(self, extension: str) -> bytes:
        if len(self.names) <= FEW_COLUMNS:
            return super()._picture(extension)
        columns = paired_columns(self.draws, outline_of(self.names, self._origin.dimensions).columns) or [0]
        names = [self.names[column] for column in columns]
        return report.picture(self.draws[:, columns], names, extension, canvas=None)

    def _metadata(self) -> formats.Metadata:
        attributes = {
            "converged": int(self.converged),
            "warnings": "\n".join(self.warnings),
            "correction": self.correction,
        }
        if not self.converged:
            attributes["status"] = "Not converged: these draws cannot be trusted as the posterior."
        return formats.Metadata(self._origin.dimensions, attributes, self._chains, self._divergent)

    def _method(self) -> dict[str, str]:
        """How the draws were made, for the summary and the report."""
        chains = f", {self._chains} chains" * bool(self._chains)
        return {name: text for name, text in (("Start", self._start), ("Sampler", self._corrector + chains)) if text}

    def __repr__(self) -> str:
        size, dimension = self.draws.shape
        status = "" if self.converged else " NOT CONVERGED,"
        return f"<Posterior of {size:,} draws of {dimension} parameters,{status} with {len(self.warnings)} warnings>"
