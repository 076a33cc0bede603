"""Asking an archive which of the tables and columns that we use it has."""

from contextlib import suppress
from pathlib import Path

from gaiaphase.catalog.adql import rr_lyrae_table, table_of
from gaiaphase.catalog.tap import QueryFailed, TapService, answer_rows, result_of
from gaiaphase.errors import GaiaphaseError, InputError, warn
from gaiaphase.releases import gaia_release
from gaiaphase.tables.columns.derived import FLAG_RECIPES, FOR_FLAG
from gaiaphase.tables.stars import PARALLAX_BIAS, REQUIRED, SCHEMA

PUBLISHED = ("dr2", "edr3", "dr3")
"""The releases whose columns we know, and which therefore need no TAP_SCHEMA."""
_MAX_COLUMNS = 10_000
_GLANCE = 20.0
"""Seconds to wait for a TAP_SCHEMA that is not needed."""


def archive_columns(service: TapService, release: str, *, rr_lyrae: bool = False) -> list[str]:
    """The columns to ask for, with a warning of those that the release should have and has not.

    Raises
    ------
    GaiaphaseError
        If a required table or column is absent, or nothing tells which columns there are.
    """
    wanted = [name for name in (*SCHEMA.names, PARALLAX_BIAS) if name != "ebv"]
    expected = [
        name for name in wanted if name not in (*gaia_release(release).lacks, PARALLAX_BIAS)
    ]
    needed = [(table_of(release), name) for name in ("source_id", *REQUIRED)]
    needed += [(rr_lyrae_table(release), "source_id")] * rr_lyrae
    tables = {table_of(release, name) for name in wanted} | {table for table, _ in needed}
    listed = _listed(service, release, sorted(tables))
    present = {table for table, _ in listed}
    if release in PUBLISHED and table_of(release) not in present:
        return expected
    for table, name in needed:
        if (table, name) not in listed:
            what = f"column {name} in {table}" if table in present else f"table {table}"
            raise GaiaphaseError(
                f"{service.url}: its TAP_SCHEMA lists no {what}, which this fetch needs; "
                "choose another --release or --tap-url"
            )
    found = [name for name in wanted if (table_of(release, name), name) in listed]
    absent = [name for name in expected if name not in found]
    for name in gaia_release(release).derived:
        ingredients = [need.removeprefix(FOR_FLAG) for need in FLAG_RECIPES[name].needs]
        if name in absent and all((table_of(release), each) in listed for each in ingredients):
            found += ingredients
            absent.remove(name)
    if absent:
        warn(f"{service.url}: its {release.upper()} has no {', '.join(absent)}; going on without")
    return found


def _listed(service: TapService, release: str, tables: list[str]) -> set[tuple[str, str]]:
    names = ", ".join(f"'{table}'" for table in tables)
    query = f"SELECT table_name, column_name FROM TAP_SCHEMA.columns WHERE table_name IN ({names})"
    if release in PUBLISHED:
        seconds = min(_GLANCE, service.timeout / 4)
        brief = TapService(service.url, seconds, service.notes, lambda _: None)
        with brief, suppress(GaiaphaseError):
            return result_of(brief.ask_directly(query, _read, max_rows=_MAX_COLUMNS))
        return set()
    try:
        listed = result_of(service.ask(query, _read, max_rows=_MAX_COLUMNS, quick=True))
    except QueryFailed as error:
        problem = f"only TAP_SCHEMA can tell the columns of {release.upper()}, and it is not usable"
        raise GaiaphaseError(f"{problem}: {error}") from error
    service.release(query)
    return listed


def _read(answer: Path) -> set[tuple[str, str]]:
    rows, cut = answer_rows(answer, 2)
    if cut:
        raise InputError("lists only some of the columns")
    # A service may send names in upper case, and quote those that are words of ADQL.
    return {(table.lower(), name.strip('" ').lower()) for table, name in rows}
