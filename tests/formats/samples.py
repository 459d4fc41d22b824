"""Small files in each format, written the way their own programs write them. Tests and the fuzzer share them."""

import gzip
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
from PIL import Image

from raybary.storage.formats.content import unpacked

NAMES = ("mu", "theta[1]", "theta[2]")
DRAWS = np.random.default_rng(0).normal([0, 5, -2000], [1, 2, 700], (12, 3)).round(4)
SAMPLER_COLUMNS = "lp__,accept_stat__,stepsize__,treedepth__,n_leapfrog__,divergent__,energy__"


def lines(values=DRAWS, delimiter=",", before=""):
    return "".join(before + delimiter.join(map(repr, row)) + "\n" for row in values.tolist())


def frame():
    return pd.DataFrame(DRAWS, columns=NAMES)


def saved(write, *arguments, **options):
    stream = io.BytesIO()
    write(stream, *arguments, **options)
    return stream.getvalue()


def zipped(members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return stream.getvalue()


def stan(settings, *, warmup=0, adapts=True, draws=DRAWS, finished=True):
    """`settings` are the comments' lines, as in "num_samples = 12; thin = 1". Warm-up rows are all 99."""
    opening = "".join(f"# {setting}\n" for setting in ["stan_version_major = 2", *settings.split("; ")])
    diagnostics = "-7.3,0.9,0.8,2,3,0,8.1,"
    return (
        f"{opening}{SAMPLER_COLUMNS},mu,theta.1,theta.2\n"
        + lines(np.full((warmup, 3), 99.0), before=diagnostics)
        + "# Adaptation terminated\n# Step size = 0.8\n# Diagonal elements of inverse mass matrix:\n# 1, 1, 1\n"
        * adapts
        + lines(draws, before=diagnostics)
        + "# \n#  Elapsed Time: 0.01 seconds (Warm-up)\n" * finished
    )


def coda(draws=DRAWS):
    """A chain file and its index."""
    count = len(draws)
    chain = "".join(f"{1001 + row}  {value!r}\n" for column in draws.T.tolist() for row, value in enumerate(column))
    return chain, "".join(f"{name} {1 + count * at} {count * (at + 1)}\n" for at, name in enumerate(NAMES))


def posteriordb():
    return json.dumps([dict(zip(NAMES, chain.T.tolist(), strict=True)) for chain in np.split(DRAWS, 2)])


def dataset():
    import xarray

    variables = {
        "mu": (("chain", "draw"), DRAWS[:, 0].reshape(2, 6)),
        "theta": (("chain", "draw", "school"), DRAWS[:, 1:].reshape(2, 6, 2)),
    }
    return xarray.Dataset(variables, {"chain": [0, 1], "draw": range(6), "school": [1, 2]})


def emcee_layout(stream):
    import h5py

    with h5py.File(stream, "w") as file:
        run = file.create_group("mcmc")
        run.attrs.update(nwalkers=2, ndim=3, iteration=6)
        run.create_dataset("chain", data=DRAWS.reshape(2, 6, 3).swapaxes(0, 1), maxshape=(None, 2, 3))
        run.create_dataset("log_prob", data=np.zeros((6, 2)), maxshape=(None, 2))


def text_files():
    clean = ",".join(NAMES) + "\n" + lines()
    numbered = "".join(f'"{row}",{row // 6},{line}\n' for row, line in enumerate(lines().splitlines()))
    files = [
        clean,
        lines(delimiter="  ", before=" "),
        "# mu a b\n" + lines(delimiter=" "),
        "Draws of subset 3\r\n\r\n" + clean.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
        '"",".chain","mu","theta.1","theta.2"\n' + numbered,
        pd.DataFrame(DRAWS).to_csv(),
        frame().assign(weight=2, note='a "b"\nc', chain="first").to_csv(sep="\t", index=False),
        frame().assign(**{".log_weight": -1.5}).to_csv(quoting=1, index=False) * 2,
        "#a--b\ta--c\tweight\n#sampler=multinest\n#n_varied=2\n" + lines(abs(DRAWS), "\t") + "#nsample=9\n",
        "x\n1,5\n-0,25\n1.234,5\n",
        stan("method = sample; num_samples = 12; num_warmup = 4; save_warmup = true; thin = 2", warmup=2),
        stan("iter=16; warmup=4; save_warmup=1; thin=1", warmup=4, adapts=False),
        stan("method = variational; output_samples = 11", adapts=False, finished=False),
    ]
    return [*(file.encode() for file in files), clean.encode("utf-16"), clean.replace("mu", "µ").encode("cp1252")]


def json_files():
    layouts = [frame().to_json(orient=orient) for orient in ("columns", "records", "split", "values")]
    nested = json.dumps({"mu": DRAWS[:, 0].tolist(), "theta": DRAWS[:, 1:].tolist(), "seed": 1})
    return [file.encode() for file in (posteriordb(), nested, frame().to_json(orient="records", lines=True), *layouts)]


def binary_files():
    netcdf = io.BytesIO()
    dataset().assign_coords(school=["Choate", "Deerfield"]).to_netcdf(netcdf, engine="h5netcdf", group="posterior")
    return [
        saved(np.save, DRAWS),
        saved(np.save, frame().to_records(index=False)),
        saved(np.savez, mu=DRAWS[:, 0], theta=DRAWS[:, 1:]),
        saved(np.savez_compressed, points=DRAWS, names=NAMES, weights=np.ones(12)),
        frame().assign(chain="a", beta=DRAWS.tolist()).to_parquet(compression=None),
        frame().to_parquet(),
        netcdf.getvalue(),
        bytes(dataset().to_netcdf(engine="scipy")),
        saved(emcee_layout),
        gzip.compress(lines().encode(), mtime=0),
        zipped({"draws.json": posteriordb()}),
        zipped({"1.csv": lines(), "2.csv": lines(DRAWS + 1)}),
    ]


def r_files():
    return [unpacked(file.read_bytes(), file.name) for file in sorted(Path(__file__).parent.glob("r/*.rd?"))]


def image_files():
    colour = Image.fromarray(np.random.default_rng(0).integers(0, 256, (6, 9, 4), dtype=np.uint8))
    deep = Image.fromarray(np.arange(54, dtype=np.uint16).reshape(6, 9) * 1000)
    exif = Image.Exif()
    exif[0x0112] = 6
    return [
        *(saved(colour.save, kind) for kind in ("PNG", "GIF", "BMP", "TIFF", "WEBP")),
        *(saved(deep.save, kind) for kind in ("PNG", "TIFF", "PPM")),
        saved(colour.convert("P").save, "PNG"),
        saved(colour.convert("RGB").save, "JPEG", exif=exif),
    ]
