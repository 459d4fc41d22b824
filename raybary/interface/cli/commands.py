"""One command for each public function."""

import json
from typing import TYPE_CHECKING, Any

import click

import raybary
from raybary.interface.cli.flags import BOUNDS, MASSES, NAMES, NUMBERS, PRIOR, RANGES, choice, run_flag, run_flags

if TYPE_CHECKING:
    from raybary.interface.results import Barycenter, Posterior

_COLUMNS = click.option("--columns", type=NAMES, help="The columns that are coordinates: 'x,y'.  [default: all]")
_WEIGHTS = click.option("--weights", type=NUMBERS, help="One for each input, in any unit: 1,2,1.")
_WEIGHT_COLUMN = click.option("--weight-column", metavar="NAME", help="The column that holds the rows' masses.")
_DENSE = choice("--dense", "dark light", "Which pixels of a picture are heavy.")
_PERIODIC = click.option(
    "--periodic", type=RANGES, help="Columns that lie on a circle, and their ranges: 'lon=-180:180'."
)
_DRAWS = click.option("--size", type=int, help="How many draws to return.  [default: 1000 for up to 500 parameters]")
_SHARED_AMONG = click.option("--parts", type=int, help="How many owners share one table.  [default: as in the fit]")
_PARAMETERS = click.option(
    "--parameters", type=NAMES, help="The parameters to keep: 'beta,sigma'. A vector's name takes all of it."
)


@click.command(short_help="Combine subset posteriors into the full-data posterior.")
@click.argument("inputs", nargs=-1, required=True, metavar="SUBSET...")
@click.option(
    "--likelihood",
    type=click.Choice(["separate", "plain", "powered", "imputed"]),
    help="Required. What did you change in the model for each run? Nothing: 'separate'. The prior, to the power 1/N: "
    "'plain'. The likelihood, to the power N: 'powered'. Nothing, and each run saw one imputation: 'imputed'.",
)
@click.option(
    "--prior",
    type=PRIOR,
    help="For separate runs that store no log prior: 'flat', SciPy's distributions as in "
    "'beta=norm(0,1),sigma=halfnorm(scale=2)', or a file of draws from it.",
)
@_DRAWS
@click.option("--subset-sizes", type=NUMBERS, help="Each subset's number of data rows, if they differ: 500,500,250.")
@_PARAMETERS
@click.option("--bounds", type=BOUNDS, multiple=True, help="Limits of the support: 'sigma=0:,p=0:1'.")
@choice("--method", "barycenter consensus pie swiss pooled", "The others are there to compare with.")
@choice("--moments", "product barycenter", "Where the mean and covariance come from.")
@click.option("--reference", metavar="FILE", help="Draws given all the data, to measure the accuracy against.")
@click.option(
    "--model", metavar="FILE", help="A Python file that defines `model`, a raybary.Model, for an exact answer."
)
@click.option(
    "--data",
    metavar="FILES",
    multiple=True,
    help="Each subset's data for the model: a quoted pattern, or the flag once for each.",
)
@choice("--correction", "auto model stored none", "Where the log densities that correct the draws come from.")
@_WEIGHT_COLUMN
@click.option(
    "--burn-in", type=float, default=0, help="Draws to drop from the start of each chain: 500, or a share: 0.25."
)
@_PERIODIC
@run_flags
def combine(inputs: tuple[str, ...], data: tuple[str, ...], bounds: tuple[dict[str, Any], ...], **flags: Any) -> None:
    """Combine the posteriors of the parts of a data set into the posterior given all of it.

    Each SUBSET is a file of draws, a folder of one subset's chains, or a pattern, on disk or on object storage.
    """
    merged = {name: ends for given in bounds for name, ends in given.items()}
    _report(raybary.combine(inputs, bounds=merged or None, data=data or None, **flags), flags)


@click.command(short_help="Fit a model to data that are held in parts.")
@click.argument("model")
@click.argument("inputs", nargs=-1, metavar="[DATA]...")
@click.option("--parts", type=int, help="How many parts to split one table into.")
@click.option("--by", metavar="COLUMN", help="The column that names each row's group. Its effects are then left out.")
@click.option("--effects", is_flag=True, help="With --by, keep the group effects in the result.")
@_DRAWS
@_PARAMETERS
@choice("--start", "auto mode parts", "From the mode and its curvature, or from the barycenter of the parts' draws.")
@click.option(
    "--target-accept", type=float, help="The chains' acceptance rate.  [default: 0.8, or 0.95 if they diverge]"
)
@click.option("--init", metavar="URI", help="An earlier fit of this model to start from. It only saves time.")
@run_flags
def fit(model: str, inputs: tuple[str, ...], **flags: Any) -> None:
    """Find the posterior given all the data, from an ordinary NumPyro, PyMC, Bambi or Stan model.

    MODEL is a Python file that defines `model`, such as raybary.Model.from_numpyro(function). Each DATA is one part's
    table, in Parquet or CSV, or a pattern. A built pm.Model or bambi.Model holds its own, and takes no DATA.

    MODEL may also be a .stan file. Each DATA is then a JSON file, as for CmdStan.
    """
    _report(raybary.fit(model, list(inputs) or None, **flags), flags)


@click.command(short_help="Cross-validate a fitted model, leaving out each row in turn.")
@click.argument("posterior")
@click.argument("model")
@click.argument("inputs", nargs=-1, metavar="[DATA]...")
@_SHARED_AMONG
@run_flags
def loo(posterior: str, model: str, inputs: tuple[str, ...], **flags: Any) -> None:
    """Print the leave-one-out estimate of predictive accuracy for the result stored at POSTERIOR.

    MODEL and DATA are those that were fitted. With --out, each row's values are stored there as Parquet files.
    """
    click.echo(raybary.loo(posterior, model, list(inputs) or None, **flags))


@click.command(short_help="Predict the outcomes of some rows.")
@click.argument("posterior")
@click.argument("model")
@click.argument("inputs", nargs=-1, metavar="[DATA]...")
@_SHARED_AMONG
@click.option("--quantiles", type=NUMBERS, default="0.025,0.5,0.975", show_default=True, help="Their levels.")
@run_flags
def predict(posterior: str, model: str, inputs: tuple[str, ...], **flags: Any) -> None:
    """Print each row's predictive mean, sd and quantiles as CSV, given the result stored at POSTERIOR.

    MODEL is the one that was fitted, and DATA are the rows. With --out, the owners write Parquet files to that folder.
    """
    if (table := raybary.predict(posterior, model, list(inputs) or None, **flags)) is not None:
        click.echo(table.to_csv(index=False), nl=False)


@click.command(short_help="Average tables of points, or pictures.")
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@click.option("--size", type=int, default=1000, show_default=True, help="How many points.")
@_WEIGHTS
@click.option("--init", metavar="FILE", help="Points to start from. Their number sets the size.")
@choice("--ascent", "auto exact momentum", "How the cells are balanced. 'momentum' is the paper's stochastic ascent.")
@click.option("--batch", type=int, help="Draws for each momentum step. By default it grows as the points settle.")
@click.option(
    "--masses", type=MASSES, default="equal", help="'free' learns them. Or one for each point: 9,1.  [default: equal]"
)
@_COLUMNS
@_WEIGHT_COLUMN
@_DENSE
@_PERIODIC
@run_flags
def barycenter(inputs: tuple[str, ...], **flags: Any) -> None:
    """Find the points with the least mean W2² to the inputs.

    Each INPUT is a table of points, a picture, or a pattern. A column named `weight` holds the masses.
    """
    _report(raybary.barycenter(inputs, **_as_typed(flags)), flags)


@click.command("lower-bound", short_help="Print a number that no barycenter's objective is below.")
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@_WEIGHTS
@_COLUMNS
@_WEIGHT_COLUMN
@_DENSE
@_PERIODIC
@run_flags
def lower_bound(inputs: tuple[str, ...], **flags: Any) -> None:
    """Print a lower bound on the objective of any barycenter of the inputs, from the transports between them."""
    click.echo(raybary.lower_bound(inputs, **_as_typed(flags)))


@click.command(short_help="Reduce a data set to a coreset.")
@click.argument("inputs", metavar="INPUT")
@click.option("--size", type=int, required=True, help="How many points.")
@_COLUMNS
@_WEIGHT_COLUMN
@_DENSE
@_PERIODIC
@run_flags
def supersample(inputs: str, **flags: Any) -> None:
    """Find the points of equal mass that are nearest in W2² to a table of points.

    A column named `weight` holds the masses.
    """
    _report(raybary.supersample(inputs, **_as_typed(flags)), flags)


@click.command(short_help="Draw an image with dots of blue noise.")
@click.argument("inputs", metavar="IMAGE")
@click.option("--size", type=int, required=True, help="How many dots.")
@_DENSE
@run_flags
def stipple(inputs: str, **flags: Any) -> None:
    """Draw an image with dots, densest where it is darkest.

    To see them, run `raybary export OUT dots.svg` (or dots.png) afterwards.
    """
    _report(raybary.stipple(inputs, **_as_typed(flags)), flags)


@click.command(short_help="Print a stored result's summary.")
@click.argument("uri")
@click.option("--json", "machine_readable", is_flag=True, help="Print the summary and the whole record as JSON.")
@run_flag("storage_options")
def show(uri: str, machine_readable: bool, storage_options: dict[str, Any] | None) -> None:
    """Print the summary of the result stored at URI."""
    from raybary.interface.cli.summary import as_json, as_text

    result = raybary.load(uri, storage_options=storage_options)
    click.echo(json.dumps(as_json(result), indent=1) if machine_readable else as_text(result))
    for sentence in result.warnings:
        click.echo(f"Warning: {sentence}", err=True)


@click.command(short_help="Write a stored result as a table or a picture.")
@click.argument("uri")
@click.argument("file")
@run_flag("storage_options")
def export(uri: str, file: str, storage_options: dict[str, Any] | None) -> None:
    """Write the result stored at URI to FILE, which ends in .csv, .parquet, .npy, .nc, .svg or .png."""
    raybary.load(uri, storage_options=storage_options).export(file, storage_options=storage_options)


@click.command("map", short_help="Send rows of one input to a stored barycenter.")
@click.argument("uri")
@click.argument("rows")
@click.option("--measure", type=int, required=True, help="Which input the rows belong to, counted from 0.")
@click.option("--out", metavar="FILE", required=True, help="Where to write them: .csv, .parquet, .npy or .nc.")
@run_flag("storage_options")
def map_rows(uri: str, rows: str, measure: int, out: str, storage_options: dict[str, Any] | None) -> None:
    """Write where the table ROWS goes in the barycenter stored at URI, one row for each of its own, in their order."""
    from raybary.interface.api.reading import map_file

    map_file(uri, rows, measure, out, storage_options)


ALL = (fit, combine, loo, predict, barycenter, lower_bound, supersample, stipple, show, export, map_rows)


def _as_typed(flags: dict[str, Any]) -> dict[str, Any]:
    """Without the defaults that the functions tell from the same value when it is given."""
    source, default = click.get_current_context().get_parameter_source, click.core.ParameterSource.DEFAULT
    return {
        name: value for name, value in flags.items() if name not in ("size", "dense") or source(name) is not default
    }


def _report(result: "Barycenter | Posterior", flags: dict[str, Any]) -> None:
    from raybary.interface.cli.summary import as_text

    click.echo(as_text(result))
    if flags["out"] is None:
        click.echo("Nothing was stored. Add --out FOLDER to keep the result and its report.", err=True)
