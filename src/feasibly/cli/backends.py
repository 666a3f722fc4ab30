"""feasibly backends."""

import json
from typing import Any

import click

from feasibly.backends.base import BackendError
from feasibly.backends.selector import NAMES, backend_named
from feasibly.cli.report import NOT_MET
from feasibly.selfcheck import TOLERANCES, compare_kernels


@click.command()
@click.option("--check", is_flag=True, help="Compare each kernel on each working backend with its formula.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def backends(check: bool, as_json: bool) -> int:
    """Say which backends work here, and what the others need."""
    found: dict[str, Any] = {}
    for name in NAMES[:-1]:
        try:
            backend = backend_named(name)
            entry: dict[str, Any] = {"works": True, "detail": backend.describe(), "checks": []}
        except BackendError as error:
            entry = {"works": False, "detail": str(error), "checks": []}
        found[name] = entry
        if not as_json:
            click.echo(f"{name:<6}{'works' if entry['works'] else 'does not work'}: {entry['detail']}")
        for case, precision, difference in compare_kernels(backend) if check and entry["works"] else ():
            ok = difference <= TOLERANCES[precision]
            entry["checks"].append({"case": case, "dtype": precision, "difference": difference, "ok": ok})
            if not as_json:
                click.echo(f"  {'ok' if ok else 'FAILED':<7}{case:<28}{precision:<9}{difference:.1e}")
    if as_json:
        click.echo(json.dumps(found))
    return 0 if all(row["ok"] for entry in found.values() for row in entry["checks"]) else NOT_MET
