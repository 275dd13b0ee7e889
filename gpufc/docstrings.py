"""Text that several public functions share, written once and filled into their docstrings."""

import re
import textwrap
from typing import TypeVar

Documented = TypeVar("Documented")

SHARED: dict[str, str] = {}


def fill_doc(thing: Documented) -> Documented:
    """Replace each line ``%(name)s`` of a docstring by that entry of `SHARED`."""

    def entry(match: re.Match[str]) -> str:
        return textwrap.indent(textwrap.dedent(SHARED[match[2]]).strip(), match[1])

    if thing.__doc__:  # `python -OO` drops docstrings
        thing.__doc__ = re.sub(r"(?m)^( *)%\((\w+)\)s$", entry, thing.__doc__)
    return thing
