"""Run folders and reference files with chosen content."""

import io
import tarfile

import numpy as np
import pyarrow as pa
from astropy.table import Table

from gaiaphase.pipeline import schema
from gaiaphase.pipeline.reduce import designation
from gaiaphase.pipeline.store import RunStore, new_record
from gaiaphase.references.tracks import REPOSITORY
from gaiaphase.settings import Settings
from gaiaphase.sky.frames import galactic
from gaiaphase.tables.stars import REQUIRED
from gaiaphase.tables.writing import write_table

BIG_ID = 6_917_528_443_525_529_729
"""No float holds this id or its neighbours."""
HTML = '<img src=x onerror="alert(1)"></script>$\\nope$'
NO_CATALOGUES = {
    "skip": ["dwarf", "globular", "open_cluster", "galaxy", "sagittarius", "published"]
}


def fake_run(path, ra, dec, *, method="paper", release="dr2", pending=0, first_id=BIG_ID, **given):
    """A run whose candidates are significant unless told otherwise, each in a field of its own.

    Candidate i, from 0, has five members with the ids from `first_id` + 5 i.
    """
    ra, dec = (np.array(a, dtype=float) for a in np.broadcast_arrays(np.atleast_1d(ra), dec))
    count, rng = len(ra), np.random.default_rng(0)
    values = {"ra": ra, "dec": dec, "pmra": 1, "pmdec": -1, "sigma_w": 20, "sigma_p": 20}
    values |= {"n_stars": 5, "r_x": 0.1, "r_y": 0.1, "r_pmra": 0.5, "r_pmdec": 0.5}
    values |= {"ts": 50, "p_field": 1e-6, "n_false": 0.01, "scale": 2} | given
    columns = {"candidate_id": np.arange(1, count + 1)}
    columns["name"] = pa.array(map(designation, ra, dec), pa.string())
    columns["l"], columns["b"] = galactic(ra, dec)
    extra = [pa.field("n_false", pa.float64())] * (method != "paper")
    for field in (*schema.figures(method), *extra):
        if field.name in values:
            column = np.broadcast_to(values[field.name], count)
            columns[field.name] = pa.array(column.copy(), from_pandas=True).cast(field.type)
        else:
            columns[field.name] = pa.nulls(count, field.type)
    members = {"candidate_id": np.repeat(columns["candidate_id"], 5)}
    members["source_id"] = first_id + np.arange(5 * count)
    for name in ("ra", "dec", "pmra", "pmdec"):
        members[name] = np.repeat(columns[name].to_numpy(), 5) + rng.normal(0, 0.02, 5 * count)
    fields = {"field_id": np.arange(count + pending)}
    fields |= {"ra": np.append(ra, [5.0] * pending), "dec": np.append(dec, [5.0] * pending)}
    fields["n_stars"] = 1000 + fields["field_id"]
    fields["status"] = pa.array([schema.OK] * count + [schema.PENDING] * pending, pa.string())

    path.mkdir(parents=True, exist_ok=True)
    for name, table in (("candidates", columns), ("members", members), ("fields", fields)):
        write_table(path / f"{name}.parquet", pa.table(table), schema.UNITS)
    for name, columns in schema.wide_schemas([]).items() if method != "paper" else ():
        write_table(path / f"{name}.parquet", columns.empty_table(), schema.UNITS)
    columns = ["source_id", *REQUIRED]
    source = {"names": ["gone.csv"], "fingerprint": path.name, "release": release}
    record = new_record(Settings(method=method), {}, source | {"columns": columns, "counts": {}})
    record |= {"complete": not pending, "n_candidates": count}
    record["fields"] = {schema.OK: count} | ({schema.PENDING: pending} if pending else {})
    RunStore(path).write(record)
    return path


def carried(pmra, pmdec, start, end):
    """A motion moved between two places, keeping its angle to the great circle through them."""
    turn = end.position_angle(start).rad + np.pi - start.position_angle(end).rad
    motion = np.asarray(pmdec + 1j * pmra) * np.exp(1j * turn)
    return motion.imag, motion.real


def lvdb(*objects):
    """A table like the Local Volume Database's, of (name, ra, dec, rhalf, pmra, pmdec)."""
    lines = ["name,ra,dec,rhalf,pmra,pmdec,confirmed_real,distance"]
    for name, *numbers in objects:
        quoted = name.replace('"', '""')
        lines.append(f'"{quoted}",{",".join(map(str, numbers))},1,50')
    return "\n".join(lines) + "\n"


def reference_folder(path, *dwarfs):
    """Every file that the cuts need. All but the dwarfs lie round RA 20°, Dec 80°."""
    path.mkdir(exist_ok=True)
    files = {"lvdb_dwarf_all.csv": lvdb(("Far", 20, 70, "", "", ""), *dwarfs)}
    for name in ("harris", "mw_new", "ambiguous", "dwarf_hosted", "other"):
        files[f"lvdb_gc_{name}.csv"] = lvdb(("Ball", 20, 80, 3, 1, -1))
    files["ucc_CANTAT2020.csv"] = "Cluster,RA_ICRS,DE_ICRS,r50,pmRA*,pmDE\nOpen_1,20,82,0.1,-1,-2\n"
    files["openngc_NGC.csv"] = (
        "Name;Type;RA;Dec;MajAx;M\nNGC0001;G;01:20:00;+84:00:00;30;\nNGC0002;GCl;01:20:00;+80:00:01;60;"
        "\nIC0003;G;12:00:00;-00:30:00;3;\nIC0004;G;12:00:00;+10:00:00;1;\nIC0005;NonEx;;;;\n"
    )
    track = "".join(f"{ra},-20,-1,-2\n" for ra in range(200, 240))
    files["track.st.Sagittarius.antoja2020.ecsv"] = f"# x\nra,dec,pm_ra_cosdec,pm_dec\n{track}"
    for name, rows in {
        "edr3_all": "180,50,1,-1\n180,55,1,-1",
        "clean": "180,55,1,-1",
        "gold_standard": "0,0,0,0",
        "gold_standard_rr_lyrae": "0,0,0,0",
    }.items():
        files[f"candidate_list_{name}.csv"] = f"\ufeffRA,DEC,PMRA,PMDEC\n{rows}\n"
    for name, text in files.items():
        (path / name).write_text(text, encoding="utf-8")
    return path


TRACKS = {
    "track.st.Long-1.one2020": ("1110", 100, 20, (1, -1)),
    "track.st.No.Distance.two2024": ("1111", 110, 1, (1, -1)),
    "track.ep.Still.three2009": ("0000", 120, 20, (0, 0)),
}
"""Flags, RA, distance and motion of tracks that run from Dec 30° to 50°."""


def extra_files(commit="0"):
    """The content of the files that only the targets use, with the tracks in an archive."""
    package, dust = io.BytesIO(), io.BytesIO()
    with tarfile.open(fileobj=package, mode="w:gz", pax_headers={"comment": commit}) as archive:
        for key, (flags, ra, kpc, (pmra, pmdec)) in TRACKS.items():
            rows = "".join(f"{ra},{d},{kpc},{pmra},{pmdec}\n" for d in np.arange(30, 50, 0.05))
            for end, text in {
                "ecsv": f"# x\nra,dec,distance,pm_ra_cosdec,pm_dec\n{rows}",
                "summary.ecsv": f"InfoFlags,width_phi2,width_pm_phi1_cosphi2\n{flags},0.2,0.1\n",
            }.items():
                member = tarfile.TarInfo(f"top/galstreams/tracks/{key}.{end}")
                member.size = len(text)
                archive.addfile(member, io.BytesIO(text.encode()))
    Table({"I": np.full(12 * 64**2, 0.25, dtype="f4")}).write(dust, format="fits")
    clusters = "Name,RA_ICRS,DE_ICRS,r50,rtot,pmRA,pmDE,dist50\nHSC_1,60,40,0.1,1,1,-1,4000\n"
    return {
        REPOSITORY: package.getvalue(),
        "dust_ebv_sfd_nside64.fits": dust.getvalue(),
        "clusters_hunt_reffert_2024.csv": clusters.encode(),
    }


def esa_ecsv(path, units, *rows):
    """A file as ESA's bulk download has it: ECSV named .csv, with `null` for a missing value."""
    lines = ["# %ECSV 1.0", "# ---", "# delimiter: ','", "# datatype:"]
    for name, unit in units.items():
        lines += ["# -", f"#   name: {name}", f"#   datatype: {'float64' if unit else 'int64'}"]
        lines += [f"#   unit: {unit}"] * bool(unit)
    path.write_text("\n".join([*lines, ",".join(units), *rows, ""]))
    return path
