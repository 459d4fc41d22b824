"""`raybary submit`: run another command as a job on a Ray cluster."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from raybary.errors import InputError
from raybary.interface.cli.flags import names_distributions

if TYPE_CHECKING:
    from raybary.interface.jobs.bundle import Uploads

_FILE_OPTIONS = ("reference", "init", "model", "posterior")
_CLUSTER_DISKS = (None, "file", "local", "memory")  # protocols that stay on the node that writes


@click.command(context_settings={"allow_interspersed_args": False})
@click.option(
    "--address",
    required=True,
    envvar=["RAY_API_SERVER_ADDRESS", "RAY_ADDRESS"],
    metavar="URL",
    help="The cluster's dashboard, such as http://HEAD:8265.",
)
@click.option("--wait/--no-wait", default=True, help="Stream the log, or print the job's id and return.")
@click.option("--env", "variables", multiple=True, metavar="NAME", help="Give the job this environment variable.")
@click.option("--allow-local-out", is_flag=True, help="Accept an --out on the cluster's own disk.")
@click.argument("command", nargs=-1, required=True, type=click.UNPROCESSED)
@click.pass_context
def submit(
    context: click.Context,
    address: str,
    wait: bool,
    variables: Sequence[str],
    allow_local_out: bool,
    command: Sequence[str],
) -> None:
    """Run a command as a job on a Ray cluster.

    The job takes along this copy of raybary and the local inputs, and installs what the cluster lacks. The token comes
    from RAY_AUTH_TOKEN, RAY_AUTH_TOKEN_PATH or ~/.ray/auth_token. The exit status is the job's.

    \b
    raybary submit --address http://HEAD:8265 -- combine 's3://bucket/*.csv' --likelihood powered --out s3://bucket/run
    """
    inner, given = _parse(context.find_root(), command)
    if "out" in given:
        given["out"] = _durable_out(given["out"], allow_local_out)
    uploads, environment = _take_files(given), _environment(variables)

    from raybary.interface.jobs.client import JobClient

    client = JobClient(address)
    title = f"raybary {inner.name} {given.get('out', '')}"
    words = _unparse(inner, given)
    job = client.submit(words, environment, uploads, title, say=lambda text: click.echo(text, err=True))
    if not wait:
        click.echo(job)
        return
    click.echo(f"Submitted job {job}", err=True)
    try:
        context.exit(client.follow(job, lambda text: click.echo(text, nl=False)))
    except KeyboardInterrupt:
        click.echo(f"The job goes on. To end it: ray job stop --address {client.label} {job}", err=True)
        raise


def _parse(root: click.Context, words: Sequence[str]) -> tuple[click.Command, dict[str, Any]]:
    """The inner command and its parameters as typed. A mistake in them is found here, not on the cluster."""
    assert isinstance(root.command, click.Group)
    commands = root.command.commands
    runs = [name for name, command in commands.items() if any(param.name == "inputs" for param in command.params)]
    name, *arguments = words
    if name not in runs:
        raise click.UsageError(f"A job runs one of {', '.join(runs)}, not {name!r}.")
    with commands[name].make_context(name, list(arguments), parent=root) as context:
        given, _, _ = commands[name].make_parser(context).parse_args(list(arguments))
    # An optional argument that is left out has None, or in later versions of click a sentinel.
    return commands[name], {
        key: value if isinstance(value, str | int | Sequence) else () for key, value in given.items()
    }


def _unparse(command: click.Command, given: dict[str, Any]) -> list[str]:
    """The command line that `_parse` would turn into these parameters."""
    words = [str(command.name)]
    for option in command.params:
        if isinstance(option, click.Option) and option.name in given:
            value = given[option.name]
            if option.is_flag:
                words.append((option.opts if value or not option.secondary_opts else option.secondary_opts)[0])
            else:
                words.extend(word for item in _listed(value) for word in (option.opts[0], item))
    arguments = [param.name for param in command.params if isinstance(param, click.Argument)]
    return [*words, "--", *(word for name in arguments for word in _listed(given[name or ""]))]


def _take_files(given: dict[str, Any]) -> "Uploads":
    """Find the local files among the parameters, and put in their place the names that they will have in the job."""
    from raybary.interface.jobs.bundle import Uploads

    options = [name for name in _FILE_OPTIONS if name in given]
    options += [] if names_distributions(given.get("prior", "flat")) else ["prior"]
    lists: dict[str, Sequence[str]] = {name: _listed(given[name]) for name in ("inputs", "data") if name in given}
    paths = [source for sources in lists.values() for source in sources]
    uploads = Uploads([*paths, *(given[name] for name in options)])
    for name, sources in lists.items():
        given[name] = [uploaded for source in sources for uploaded in uploads.on_cluster(source)]
    for name in options:
        given[name], *others = uploads.on_cluster(given[name])
        if others:
            raise InputError(f"--{name} matches {1 + len(others)} files. Give one file, or a folder of chains.")
    return uploads


def _listed(value: str | Sequence[str]) -> Sequence[str]:
    return [value] if isinstance(value, str) else value


def _durable_out(out: str, allow_local: bool) -> str:
    """The place for the result, if it can be fetched from there once the job has ended."""
    from fsspec.core import split_protocol

    from raybary.storage.filesystem import Location

    if split_protocol(out)[0] not in _CLUSTER_DISKS:
        return out
    if not allow_local:
        raise InputError(
            f"--out {out} would be stranded on one of the cluster's nodes. Give a URI such as s3://bucket/run, "
            "or, if that path is on a disk that you can reach, put --allow-local-out before the command."
        )
    return Location.of(out).path  # absolute, since Ray deletes the job's working folder


def _environment(names: Sequence[str]) -> dict[str, str]:
    for name in names:
        if "=" in name:
            raise InputError("--env takes a name alone, to keep values off command lines. Export the variable first.")
        if name not in os.environ:
            raise InputError(f"--env {name}: that variable is not set here. Export it first.")
    return {name: os.environ[name] for name in names}
