"""The results of a whole list, from what is saved of each target. It holds one target's stars."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from gaiaphase.errors import GaiaphaseError, os_errors, warn
from gaiaphase.folders import write_file
from gaiaphase.lists.rr_lyrae import Variables
from gaiaphase.measurement.layouts import BAD_ROW, FAILED, UNITS, member_layout
from gaiaphase.measurement.measure_store import DAMAGED, MeasureStore
from gaiaphase.measurement.outcome import DETECTED, FLAGS
from gaiaphase.measurement.region_files import region_text
from gaiaphase.measurement.target_lists import TargetList
from gaiaphase.tables.reading import read_saved
from gaiaphase.tables.stars import by_name
from gaiaphase.tables.writing import write_table


def collect(
    store: MeasureStore,
    record: Mapping[str, Any],
    targets: TargetList,
    saved: pa.Table,
    failures: Sequence[Mapping[str, Any]],
    variables: Variables | None,
) -> None:
    """Write the tables and the region files, and then the record that counts them."""
    given = targets.table()
    rows = _measurements(saved, targets, given, failures)
    nobody = _marked(member_layout(record["input"]["columns"]).empty_table(), variables)

    def members() -> Iterator[tuple[dict[str, Any], pa.Table]]:
        for number, status in enumerate(rows["status"].to_pylist()):
            path = store.members(number + 1)
            if status != FAILED and (path.exists() or status == DETECTED):
                [row] = rows.slice(number, 1).to_pylist()
                stars = read_saved(path, DAMAGED) if path.exists() else nobody
                own = {name: pa.repeat(row[name], len(stars)) for name in ("target_id", "name")}
                yield row, _marked(pa.table(own | by_name(stars)), variables)

    count = 0
    for row, stars in members():
        count += len(stars)
        if row["status"] == DETECTED:
            path = store.region(row["target_id"], row["name"])
            with os_errors(path, "cannot be written", GaiaphaseError):
                path.parent.mkdir(exist_ok=True)
            write_file(path, region_text(row, stars))
    widths = {"name": pc.max(pc.utf8_length(rows["name"])).as_py() or 0}
    with ExitStack() as stack:
        write_table(store.path / "targets.ecsv", given, UNITS, together=stack)
        for suffix in ("parquet", "ecsv"):
            write_table(store.path / f"measurements.{suffix}", rows, UNITS, together=stack)
            path, more = store.path / f"members.{suffix}", (stars for _, stars in members())
            write_table(path, nobody, UNITS, more=more, widths=widths, together=stack)
    if uncalibrated := rows.filter(rows["flag_uncalibrated"])["message"]:
        warn(f"{store.path}: for {len(uncalibrated):,} of the targets, {uncalibrated[0]}")
    statuses = dict(Counter(rows["status"].to_pylist()).most_common())
    store.write({**record, "complete": not failures, "statuses": statuses, "n_members": count})


def _measurements(
    saved: pa.Table, targets: TargetList, given: pa.Table, failures: Sequence[Mapping[str, Any]]
) -> pa.Table:
    bad = [
        {"target_id": number, "status": BAD_ROW, "message": entry.fault}
        for number, entry in enumerate(targets.entries, 1)
        if entry.fault
    ]
    others = [dict.fromkeys(FLAGS, False) | dict(row) for row in (*bad, *failures)]
    found = pa.concat_tables([saved, pa.Table.from_pylist(others, saved.schema)]).sort_by(
        "target_id"
    )
    first = {"target_id": found["target_id"], "name": given["name"], "status": found["status"]}
    first |= {"target_ra": given["ra"], "target_dec": given["dec"]}
    carried = {} if targets.carried is None else by_name(targets.carried)
    figures = by_name(found.drop_columns("message"))
    return pa.table(first | carried | figures | {"message": found["message"]})


def _marked(stars: pa.Table, variables: Variables | None) -> pa.Table:
    """With `rr_lyrae`, which is missing for a star that the table could not have held."""
    if variables is None or "rr_lyrae" in stars.column_names:
        return stars
    variable, reached = variables.among(stars)
    return stars.append_column("rr_lyrae", pa.array(variable, mask=~(variable | reached)))
