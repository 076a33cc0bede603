"""A Griffe extension for two forms of NumPy docstring that Griffe would give wrong types."""

import re
import textwrap

import griffe

PROSE = re.compile(r"(?<=Returns\n-------\n)\S+ .*(?:\n.+)*")
"""A Returns section that is a sentence, each of whose lines would be taken for a type."""
GROUP = re.compile(r"^\w+(?:, \w+)+(?=(?: :.*)?\n    )", re.MULTILINE)
"""Parameters that share a description. Each would repeat it, with the type of the first."""


class DocstringForms(griffe.Extension):
    """Keep such parameters in one entry, and give such a section the function's return type."""

    def on_function(self, *, func: griffe.Function, **_: object) -> None:
        if func.docstring:
            text = GROUP.sub(lambda names: names[0].replace(" ", "\N{NBSP}"), func.docstring.value)
            func.docstring.value = PROSE.sub(
                lambda prose: ":\n" + textwrap.indent(prose[0], "    "), text
            )
