"""The command line: flags in, one API call, a table out. Nothing heavy is imported until a command runs."""

import os
import sys
import warnings
from typing import Any

import click

from raybary import __version__
from raybary.errors import InputError, RaybaryWarning, RunError
from raybary.interface.cli import commands
from raybary.interface.cli.submit import submit

_PATIENCE = 1.0  # seconds, after Ctrl-C


class _Commands(click.Group):
    """Exit status 2 is for bad input, and 1 for a run that failed. Either gets one message and no traceback."""

    def invoke(self, context: click.Context) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("always", RaybaryWarning)
                warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
                return super().invoke(context)
        except (InputError, RunError) as error:
            click.echo(f"Error: {error}", err=True)
            sys.exit(2 if isinstance(error, InputError) else 1)
        except KeyboardInterrupt:
            threads = sys.modules.get("raybary.owners.threads")
            if threads and not threads.have_ended(_PATIENCE):  # Python would wait for them. The checkpoint is written
                click.echo("\nAborted!", err=True)
                os._exit(1)
            raise
        except MemoryError:
            click.echo("Error: Out of memory. Lower --size or --workers, or thin the inputs.", err=True)
            sys.exit(1)

    def list_commands(self, context: click.Context) -> list[str]:
        return list(self.commands)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="raybary")
def main() -> None:
    """Combine MCMC subset posteriors, and average measures, by Wasserstein barycenters."""


for command in (*commands.ALL, submit):
    main.add_command(command)
