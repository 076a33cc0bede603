"""A Griffe extension for docstrings whose Returns section is a sentence, with no type above it."""

import re
import textwrap

import griffe

PROSE = re.compile(r"(?<=Returns\n-------\n)\S+ .*(?:\n.+)*")


class ProseReturns(griffe.Extension):
    """Give such a section the function's own return type, or each line is taken for a type."""

    def on_function(self, *, func: griffe.Function, **_: object) -> None:
        if func.docstring:
            func.docstring.value = PROSE.sub(
                lambda text: ":\n" + textwrap.indent(text[0], "    "), func.docstring.value
            )
