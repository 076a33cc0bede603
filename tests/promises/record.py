"""Record a release: what it offers, and a small folder of every kind that it stores.

With a checkout of the release in ../release, this writes COMMIT.json and COMMIT.zip:

    PYTHONPATH=../release .venv/bin/python tests/promises/record.py tests/promises/COMMIT

All stars are synthetic. In the records, <stored> stands for the folder that they were made in.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import pandas as pd

import gaiaphase

CENTRE = {"ra": 150.0, "dec": 30.0}
DWARF = {"ra": 150.1, "dec": 30.1, "m_v": -5, "r_half": 60, "distance": 60, "pmra": 1, "pmdec": -1}
SKY = CENTRE | {"radius": 0.8, "min_density": 900, "max_density": 900, "release": "edr3"}
SKIP = ["dwarf", "globular", "open_cluster", "galaxy", "sagittarius", "published"]
MOCKS = CENTRE | {"mocks": 44, "ranges": {"r_half": (10, 300), "n_observed": (3, 30)}, "workers": 0}
PROBE = {"m_v": [-2, -3, -4], "r_half": 60, "distance": 60, "density": 900, "outside": "nearest"}
FETCHED = [f"fetched.{suffix}" for suffix in ("parquet", "fits", "ecsv", "vot", "csv", "csv.gz")]
WIDE_SKY = CENTRE | {"radius": 3.2, "min_density": 250, "max_density": 250, "release": "edr3"}
WIDE_DWARF = {"ra": 150.6, "dec": 31.0, "m_v": -7.5, "r_half": 800, "distance": 70, "pmra": 0.5}
STREAM = (149.0, 29.0, 45, 0.15, 6, 20, 35, -3.0, 1.2)
TARGETS = {"name": ["dwarf", "blank"], "ra": [150.1, 149.7], "dec": [30.1, 29.8]}
PLACE = "<stored>"


def fetch():
    from tests.catalog.tap_server import FLAGS, TapServer

    stars = pd.read_parquet("sky/dataset").assign(ruwe=1.0, astrometric_excess_noise=0.1)
    stars = stars.assign(phot_bp_rp_excess_factor=1.2, **dict.fromkeys(FLAGS, False))
    server = TapServer(stars)
    asked = CENTRE | {"release": "dr2", "tap_url": server.url}
    for name in FETCHED:
        gaiaphase.fetch(**asked, radius=0.25, out=name)
    gaiaphase.fetch(**asked, radius=1, rr_lyrae=True, out="rr_lyrae.ecsv")
    server.close()


def store_since_0_2():
    """Measurements, and a run with wide fields, a wide dwarf and a stream."""
    pd.DataFrame(TARGETS).to_csv("targets.csv", index=False)
    gaiaphase.measure("sky", "measured", targets="targets.csv")
    stream = gaiaphase.Stream(*STREAM)
    dwarfs = [gaiaphase.Dwarf(**WIDE_DWARF)]
    gaiaphase.simulate("wide_sky", **WIDE_SKY, dwarfs=dwarfs, streams=[stream])
    gaiaphase.make_lists(gaiaphase.search("wide_sky", "run_wide"), rules={"skip": SKIP})


def store():
    """Fill the current folder, and return the answers that its files alone do not give."""
    gaiaphase.simulate("sky", **SKY, dwarfs=[gaiaphase.Dwarf(**DWARF)])
    fetch()
    gaiaphase.ingest("fetched.fits", "catalogue")
    command = ["false-alarms", "--out", "calibration.json", "--fields", "400", "--workers", "0"]
    subprocess.run([sys.executable, "-m", "gaiaphase", *command, "sky"], check=True)
    for method in ("likelihood", "paper"):
        run = gaiaphase.search("sky", f"run_{method}", method=method)
        gaiaphase.make_lists(run, rules={"skip": SKIP}, formats=["csv", "fits", "votable"])
        gaiaphase.search("sky", f"half_{method}", method=method, shard="1/2")
    own = {"likelihood": {"calibration": "calibration.json"}}
    gaiaphase.search("sky", "run_calibrated", **CENTRE, settings=own)
    gaiaphase.calibrate("sky", "calibrate", **MOCKS | {"mocks": 80})
    store_since_0_2()
    selection = gaiaphase.sensitivity("sky", "sensitivity", **MOCKS).selection
    return {"selection": selection(**PROBE).tolist()}


def main(stem):
    from tests.promises import surface

    stem = Path(stem).resolve()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        answers = store()
        for path in Path().rglob("*.json"):
            path.write_text(path.read_text().replace(str(Path.cwd()), PLACE))
        shutil.make_archive(str(stem), "zip")
    parts = {name: getattr(surface, name)() for name in ("python", "commands", "settings")}
    sections = [
        f'"{name}": {{\n' + ",\n".join(json.dumps({k: v})[1:-1] for k, v in part.items()) + "\n}"
        for name, part in (parts | {"answers": answers}).items()
    ]
    stem.with_suffix(".json").write_text("{\n" + ",\n".join(sections) + "\n}\n")


if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
    main(sys.argv[1])
