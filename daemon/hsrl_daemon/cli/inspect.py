"""`hsrl inspect`: what a file is and holds."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from hsrl_daemon.config import load_config
from hsrl_processing.inspection.kinds import identify
from hsrl_processing.inspection.site_draft import draft_site_file
from hsrl_processing.inspection.summaries import Summary, summarise, summarise_site

app = typer.Typer(add_completion=False)

_MOST_ITEMS = 12
_MOST_ROWS = 40


@app.command()
def inspect(
    file: Annotated[Path, typer.Argument(help="Any supported file, or a folder.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    draft: Annotated[bool, typer.Option("--draft", help="Print a site file for Licel files.")] = False,
    timezone: Annotated[str, typer.Option(help="IANA zone of the times in a Licel header.")] = "UTC",
) -> None:
    """Say what a file is and what it holds, or why it cannot be used."""
    if draft and as_json:
        raise typer.BadParameter("a draft is TOML, so leave out --json", param_hint="--draft")
    if draft:
        print(draft_site_file(file, timezone), end="")
        return
    kind = identify(file)
    content = summarise_site(load_config(file)) if kind == "site" else summarise(file, kind, timezone)
    summary = {"kind": kind, **content}
    print(json.dumps(summary, allow_nan=False) if as_json else "\n".join(_lines(summary)))


def _lines(summary: Summary) -> Iterator[str]:
    tables = {key: value for key, value in summary.items() if value and _is_table(value)}
    facts = {key: value for key, value in summary.items() if key not in tables}
    width = max(map(len, facts))
    yield from (f"{key:{width}}  {_text(value)}" for key, value in facts.items())
    for key, rows in tables.items():
        yield from ("", key, *_table(rows[:_MOST_ROWS]))
        if rows[_MOST_ROWS:]:
            yield f"  and {len(rows) - _MOST_ROWS} more, which --json lists"


def _is_table(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)


def _table(rows: list[Summary]) -> Iterator[str]:
    keys = [key for key in rows[0] if any(row[key] not in (None, "") for row in rows)]
    cells = [keys, *([_text(row[key]) for key in keys] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for line in cells:
        yield "  " + "  ".join(map(str.ljust, line, widths)).rstrip()


def _text(value: Any) -> str:
    if value is None or value in ("", []):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.6g}" if abs(value) < 1e6 else f"{value:.0f}"
    if isinstance(value, list):
        if len(value) > _MOST_ITEMS and not isinstance(value[0], str):
            return f"{len(value)} values, {_text(value[0])} ... {_text(value[-1])}"
        return ", ".join(map(_text, value))
    return "".join(filter(str.isprintable, str(value)))
