"""Numbers and names as a reader should see them. Escaping for HTML is the templates' job."""

import math
import unicodedata

# Controls, surrogates, line breaks and invisible formatting, such as an override of the text's direction.
UNPRINTABLE = {"Cc", "Cf", "Cs", "Zl", "Zp"}
NONCHARACTERS = "\ufffe\uffff"  # XML forbids these too
MOST_LISTED = 20


def printable(text: object) -> str:
    """The text, with what cannot be seen spelled out as Python would write it."""
    return "".join(
        ascii(letter)[1:-1] if unicodedata.category(letter) in UNPRINTABLE or letter in NONCHARACTERS else letter
        for letter in str(text)
    )


def shortened(name: str, width: int) -> str:
    """The name, cut in the middle to about `width` Latin letters. Its end stays, as that holds an index."""
    name = printable(name)
    if any(unicodedata.east_asian_width(letter) in "WF" for letter in name):
        width //= 2
    if len(name) <= width:
        return name
    tail = width // 2
    return f"{name[: width - tail - 1]}…{name[-tail:]}"


def exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def number(value: float, resolution: float = 0.0) -> str:
    """The value down to the leading digit of `resolution`, or else to six significant digits."""
    if math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    if not resolution > 0 or math.isinf(resolution):
        return _typeset(f"{value + 0.0:.6g}")
    place = exponent(resolution)
    if -7 <= place <= 5 and abs(value) < 1e12:
        return _typeset(f"{value:z.{max(-place, 0)}f}")
    if abs(value) < 10.0**place / 2:
        return "0"
    return _typeset(f"{value:.{min(max(exponent(value) - place, 0), 16)}e}")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def setting(value: object) -> str:
    """A setting on one line, however many weights or names it lists."""
    if isinstance(value, dict):
        return setting([f"{key}: ({setting(item)})" for key, item in value.items()])
    if isinstance(value, list | tuple):
        rest = [f"and {len(value) - MOST_LISTED:,} more"] if len(value) > MOST_LISTED else []
        return ", ".join([*map(setting, value[:MOST_LISTED]), *rest])
    return number(value) if isinstance(value, float) else printable(value)


def _typeset(digits: str) -> str:
    mantissa, _, power = digits.partition("e")
    return (f"{mantissa}e{int(power)}" if power else mantissa).replace("-", "−")
