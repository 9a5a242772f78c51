"""Results to standard output; warnings and errors to standard error, one line each."""

import json
import sys
from typing import Annotated, Any

import typer

Json = Annotated[bool, typer.Option("--json", help="Print strict JSON instead of a table.")]


def show(result: Any, as_json: bool) -> None:
    if as_json:
        print_json(result.to_dict())
    else:
        print(result)


def print_json(content: dict[str, Any]) -> None:
    print(json.dumps(content, indent=2, allow_nan=False))


def report(kind: str, message: object) -> None:
    print(f"pmi: {kind}: {message}", file=sys.stderr)
