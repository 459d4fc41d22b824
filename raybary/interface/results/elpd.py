"""The result of `loo`, as ArviZ's own class. That is a pandas series before ArviZ 1, and a dataclass since."""

from typing import Any

import numpy as np

from raybary.inference.statistics.pareto import LeftOut


def elpd_summary(rows: LeftOut, size: int, good_k: float) -> dict[str, Any]:
    return {
        "elpd": float(rows.elpd.sum()),
        "se": float(np.sqrt(len(rows.elpd) * rows.elpd.var())),
        "p": float(np.sum(rows.lppd - rows.elpd)),
        "n_samples": size,
        "n_data_points": len(rows.elpd),
        "warning": bool(np.any(rows.pareto_k > good_k)),
        "scale": "log",
        "good_k": good_k,
    }


def as_elpd_data(summary: dict[str, Any], rows: LeftOut) -> Any:
    import arviz
    import xarray

    elpd, shapes = xarray.DataArray(rows.elpd, dims="row"), xarray.DataArray(rows.pareto_k, dims="row")
    if arviz.__version__.startswith("0."):
        fields = {{"elpd": "elpd_loo", "p": "p_loo"}.get(name, name): value for name, value in summary.items()}
        fields |= {"loo_i": elpd.rename("loo_i"), "pareto_k": shapes.rename("pareto_shape")}
        values = np.empty(len(fields), object)
        for place, value in enumerate(fields.values()):
            values[place] = value
        return arviz.ELPDData(values, list(fields))
    from arviz_stats import utils

    if hasattr(utils, "ELPDDataLOO"):
        return utils.ELPDDataLOO(**summary, elpd_i=elpd, pareto_k=shapes)
    return utils.ELPDData(kind="loo", **summary, elpd_i=elpd, pareto_k=shapes)
