"""`loo` and `predict` on Ray and as jobs: the bits of threads, with no row in the driver."""

import numpy as np
import pandas as pd
import pytest

import raybary
from tests.after_fit import models
from tests.after_fit.test_loo import pointwise
from tests.cluster.test_submit import submit

TABLE = models.visits()


@pytest.mark.slow
def test_owners_read_the_rows_and_write_the_predictions(cluster, s3, monkeypatch):
    model, folder, options = raybary.Model.from_numpyro(models.line), s3.uri(), {"storage_options": s3.options}
    raybary.fit(model, TABLE, parts=2, out=(fit := f"{folder}/fit"), backend="threads", **options)
    for index, rows in enumerate((TABLE[:50], TABLE[50:])):
        rows.to_parquet(f"{folder}/part_{index}.parquet", **options)
    files = f"{folder}/part_*.parquet"
    left_out, predicted = (
        call(fit, model, files, backend="threads", **options) for call in (raybary.loo, raybary.predict)
    )

    monkeypatch.setattr("raybary.inference.models.data.read_data", pytest.fail)  # in the driver only
    assert np.array_equal(
        pointwise(raybary.loo(fit, model, files, address=cluster.address, **options)), pointwise(left_out)
    )
    raybary.predict(fit, model, files, address=cluster.address, out=f"{folder}/predictions", **options)
    pd.testing.assert_frame_equal(pd.read_parquet(f"{folder}/predictions", **options), predicted)


@pytest.mark.slow
def test_jobs_take_a_local_posterior_along(cluster, s3, tmp_path):
    (tmp_path / "model.stan").write_text(models.STAN)
    (tmp_path / "data.json").write_text(pd.Series({"N": len(TABLE), **TABLE[["x", "y"]].to_dict("list")}).to_json())
    given, folder = [tmp_path / name for name in ("fit", "model.stan", "data.json")], s3.uri()
    raybary.fit(*given[1:], parts=2, out=given[0], backend="threads")
    for command in ("loo", "predict"):
        done = submit(
            cluster.dashboard, command, *(one.name for one in given), "--out", f"{folder}/{command}", cwd=tmp_path
        )
        assert done.returncode == 0, done.stdout + done.stderr
    left_out, predicted = (
        pd.read_parquet(f"{folder}/{name}", storage_options=s3.options) for name in ("loo", "predict")
    )
    assert np.array_equal(left_out["elpd"], pointwise(raybary.loo(*given, backend="threads")))
    pd.testing.assert_frame_equal(predicted, raybary.predict(*given, backend="threads"))

    words = ["fit", "model.stan", "data.json", "--parts", "2", "--init", "fit", "--out", f"{folder}/again"]
    assert submit(cluster.dashboard, *words, cwd=tmp_path).returncode == 0
    assert raybary.load(f"{folder}/again", storage_options=s3.options).warnings == []
