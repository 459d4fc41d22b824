"""The text forms of the API's arguments."""

import ast
import json
import re
from collections.abc import Callable
from typing import Any, Literal, get_args, get_origin, get_type_hints

import click

from raybary.common.options import OPTIONS, RunOptions

Command = Callable[..., Any]
_TERM = re.compile(r"(.+?)=\s*(\w+\(.*\))\s*", re.DOTALL)


class Text(click.ParamType):
    """A flag type that is parsed by a function, which raises ValueError for bad text."""

    def __init__(self, name: str, parse: Callable[[str], Any], example: str) -> None:
        self.name, self.parse, self.example = name, parse, example

    def convert(self, value: Any, parameter: click.Parameter | None, context: click.Context | None) -> Any:
        try:
            return self.parse(value) if isinstance(value, str) else value
        except ValueError:  # the value is not repeated, since it may hold a credential
            self.fail(f"write it like {self.example}", parameter, context)


def _items(text: str) -> list[str]:
    """Split at commas, but not at those inside brackets, as in theta[1,2] and bs(x, df=4)."""
    return [item.strip() for item in re.split(r",(?![^\[]*\]|[^(]*\))", text)]


def _bounds(text: str) -> dict[str, tuple[float | None, float | None]]:
    bounds = {}
    for item in _items(text):
        name, ends = item.rsplit("=", 1)
        lower, upper = (float(end) if end.strip() else None for end in ends.split(":"))
        bounds[name.strip()] = (lower, upper)
    return bounds


def names_distributions(text: str) -> bool:
    """Whether the text of --prior is no file's name."""
    return text == "flat" or bool(re.fullmatch(r"[^=]+=\s*\w+\(.*\)\s*", text, re.DOTALL))


def _prior(text: str) -> str | dict[str, Any]:
    if text == "flat" or not names_distributions(text):
        return text
    terms = [_TERM.fullmatch(item) for item in re.split(r"(?<=\))\s*,(?=[^=()]+=\s*\w+\()", text)]
    if not all(terms):
        raise ValueError
    return {term[1].strip(): _distribution(term[2]) for term in terms if term}


def _distribution(text: str) -> Any:
    """The text is never run: it names one of SciPy's distributions, and gives it numbers."""
    from scipy import stats

    try:
        call: Any = ast.parse(text.strip(), mode="eval").body
        if not hasattr(family := getattr(stats, call.func.id), "rvs"):
            raise ValueError
        keywords = {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
        return family(*map(ast.literal_eval, call.args), **keywords)
    except (SyntaxError, AttributeError, TypeError) as error:
        raise ValueError from error


def _mapping(text: str) -> dict[str, Any]:
    if not isinstance(mapping := json.loads(text), dict):
        raise ValueError
    return mapping


NUMBERS = Text("numbers", lambda text: [float(item) for item in _items(text)], "1,2,1")
MASSES = Text("masses", lambda text: text if text in ("equal", "free") else NUMBERS.parse(text), "free, or 9,1")
NAMES = Text("names", _items, "'beta,sigma'")
BOUNDS = Text("bounds", _bounds, "'sigma=0:,p=0:1'")
RANGES = Text("ranges", _bounds, "'lon=-180:180'")
PRIOR = Text("prior", _prior, "'beta=norm(0,1),sigma=halfnorm(scale=2)', with the names of scipy.stats")
JSON = Text("json", _mapping, """'{"endpoint_url": "http://localhost:8333"}'""")


def choice(flag: str, words: str, text: str) -> Callable[[Command], Command]:
    """A flag that takes one of these words, by default the first."""
    return click.option(flag, type=click.Choice(words.split()), default=words.split()[0], show_default=True, help=text)


def run_flag(name: str) -> Callable[[Command], Command]:
    """The flag for one run option."""
    option, hint, flag = OPTIONS[name], get_type_hints(RunOptions)[name], "--" + name.replace("_", "-")
    if name == "progress":  # on by default for a command, unlike a library call
        return click.option(f"{flag}/--no-progress", default=True, help=option.help)
    if hint is bool:
        return click.option(flag, is_flag=True, help=option.help)
    if get_origin(hint) is Literal:
        kind: Any = click.Choice(get_args(hint))
    else:
        first = (get_args(hint) or (hint,))[0]
        kind = JSON if get_origin(first) is dict else first
    metavar = "URI" if name == "out" else None
    return click.option(flag, type=kind, default=option.default, show_default=True, metavar=metavar, help=option.help)


def run_flags(command: Command) -> Command:
    names = ["out", *(name for name in OPTIONS if name not in ("out", "callback"))]
    for name in reversed(names):  # the last decorator's flag is listed first
        command = run_flag(name)(command)
    return command
