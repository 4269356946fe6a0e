"""Writing measured tables into the docs."""

import re
from pathlib import Path

import numpy as np

DOCS = Path(__file__).parents[1] / "docs"


def shown(values, digits=4):
    return "/".join(f"{value:#.{digits}g}".rstrip(".") for value in np.ravel(values))


def table(headings, rows):
    lines = [headings, ["---"] * len(headings), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def rewrite(page, *makers):
    """Each function's table goes under the comment that holds its name."""
    for make in makers:
        print(made := make(), flush=True)
        mark, text = f"<!-- {make.__name__} -->\n", (DOCS / page).read_text()
        assert mark in text
        (DOCS / page).write_text(re.sub(rf"{mark}(\|.*\n)*", mark + made, text))
