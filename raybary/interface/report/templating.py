"""The Jinja environment, in which every value is escaped."""

from functools import cache
from typing import TYPE_CHECKING, Any

from raybary.interface.report.charts import GRAIN
from raybary.interface.report.text import counted, number, printable, setting, shortened

if TYPE_CHECKING:
    from jinja2 import Environment


def render(template: str, **context: Any) -> str:
    return _environment().get_template(template).render(context)


@cache
def _environment() -> "Environment":
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader("raybary.interface.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(
        counted=counted, number=number, printable=printable, setting=setting, shortened=shortened
    )
    environment.globals.update(GRAIN=GRAIN)
    return environment
