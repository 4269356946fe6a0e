"""`info`. Its work is imported late, as in `main`."""

from typing import Annotated

import typer


def info(
    source: Annotated[
        str, typer.Argument(metavar="SOURCE", help="A recording, a table, or - for standard input.")
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    format: Annotated[
        str | None, typer.Option(help="The samples' SigMF datatype, such as cu8 or cf32_le.")
    ] = None,
    sample_rate: Annotated[
        str | None, typer.Option(help="Samples a second: 48000, 250k, 2.4M.")
    ] = None,
    channel: Annotated[
        int | None, typer.Option(min=1, help="Which of a file's channels, from 1.")
    ] = None,
    column: Annotated[
        list[str] | None, typer.Option(help="A table's column, by name or from 1. Two are I and Q.")
    ] = None,
    decimal: Annotated[
        str | None, typer.Option(help="A table's decimal mark, if it is in doubt.")
    ] = None,
) -> None:
    """Say what a recording is, and where its strongest signals are."""
    from bayesrx_cli.settings import read_rate
    from bayesrx_cli.survey import show, survey
    from bayesrx_client._files.table import Picks

    if decimal not in (None, ".", ","):
        raise ValueError(f"`--decimal` is {decimal!r}; it must be . or ,")
    picks = Picks(tuple(column or ()), None, decimal)
    show(survey(source, format, read_rate(sample_rate), channel, picks), as_json)
