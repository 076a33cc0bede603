"""Fetching under ESA's quotas at full size, killed once, against a service without limits.

python -m benchmarks.validation.archive_quotas [--stars 250000] [--rr-lyrae 270000]

The service is that of the tests, on loopback. For anonymous users it cuts an answer at 50,000 rows
in silence, and stops a query that looks at too many rows. Each case runs the real command, kills
it in the middle, and runs it again. The exit code is 1 if any case ends with other rows.
"""

import os
import resource
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import typer

import gaiaphase
from gaiaphase.sky.healpix import pixel_of
from gaiaphase.sky.projection import separation

TAP = import_module("tests.catalog.tap_server")
RA, DEC, RADIUS = 45.0, 0.0, 1.42
"""Four of HEALPix's twelve pixels meet here, so the field's ids lie in ranges far apart."""
QUOTAS = {"row_limit": 50_000, "admits_overflow": False, "passwords": {"ada": "secret"}}


def field(folder: Path, count: int) -> pd.DataFrame:
    """A synthetic sky with a dwarf, thinned until so many stars lie in the field's cone."""
    density, dwarf = 0.75 * count, gaiaphase.Dwarf(RA, DEC, -8, 80, 60, pmra=1)
    densities: dict[str, Any] = {"min_density": density, "max_density": density}
    gaiaphase.simulate(folder, ra=RA, dec=DEC, radius=1.5, dwarfs=[dwarf], workers=0, **densities)
    stars = pd.concat(map(pd.read_parquet, folder.glob("dataset/*/*/*.parquet")), ignore_index=True)
    ra, dec = stars.ra.to_numpy(), stars.dec.to_numpy()
    stars["source_id"] = (pixel_of(ra, dec, 12) << 35) + 128 * np.arange(len(stars))
    inside = stars[separation(ra, dec, RA, DEC) < RADIUS].sample(frac=1, random_state=0)
    stars = stars.drop(inside.index[count:]).reindex(columns=TAP.gaia_like(1).columns)
    return stars.sort_values("source_id", ignore_index=True)


def whole_sky(count: int) -> Any:
    """A service in which so many RR Lyrae pass the cuts, among a tenth more stars."""
    stars = TAP.gaia_like(count * 11 // 10)
    stars = stars.assign(pmra=stars.pmra_error, pmdec=0.5, parallax=0.1, parallax_error=0.3)
    server = TAP.TapServer(stars, ["dr3"])
    server.database.execute("DELETE FROM gaiadr3_vari_rrlyrae")
    variables = stars[["source_id"]].sample(count, random_state=0)
    variables.to_sql("gaiadr3_vari_rrlyrae", server.database, index=False, if_exists="append")
    return server


class Cases:
    """Runs commands against one service, in one folder."""

    def __init__(self, server: Any, folder: Path) -> None:
        self.server, self.folder = server, folder
        self.unlimited: pa.Table | None = None

    def run(self, arguments: str, kill_at: Callable[[list[str]], bool] = lambda _: False) -> int:
        """Run a command, and kill it once `kill_at` is true of the queries so far.

        A signed-in command is killed only when a job starts, so that it leaves one to pick up.
        """
        command = [sys.executable, "-m", "gaiaphase", *arguments.split()]
        secrets = {"GAIAPHASE_CACHE": str(self.folder / "cache"), "GAIAPHASE_PASSWORD": "secret"}
        with subprocess.Popen(
            [*command, "--tap-url", self.server.url],
            cwd=self.folder,
            env=os.environ | secrets,
            stdout=sys.stderr,
        ) as process:

            def watch(_: object) -> None:
                if kill_at(self.server.queries):
                    process.kill()

            self.server.on_run = watch
            self.server.on_query = lambda query: None if self.server.sessions else watch(query)
            return process.wait()

    def without_limits(self, arguments: str, rows: int) -> None:
        """Fetch the rows that every case must end with, as a user who has no limits."""
        vars(self.server).update(QUOTAS)
        failed = self.run(f"fetch {arguments} --user ada --out unlimited.parquet --overwrite")
        self.unlimited = pq.read_table(self.folder / "unlimited.parquet")
        if failed or len(self.unlimited["source_id"].unique()) != rows:
            sys.exit(f"without limits, the fetch did not give the service's {rows:,} stars")

    def case(self, name: str, arguments: str, result: str, kill_at: tuple[str, int]) -> bool:
        """Kill a command at its n-th query that holds some text, resume it, and print a row."""
        server, (text, number) = self.server, kill_at
        server.queries.clear()
        server.timeouts.clear()
        server.sessions.clear()
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        first = self.run(arguments, lambda asked: sum(text in each for each in asked) >= number)
        second, after = self.run(arguments), resource.getrusage(resource.RUSAGE_CHILDREN)
        stars = pq.read_table(self.folder / result)
        right = (first, second) == (-signal.SIGKILL, 0) and stars.equals(self.unlimited)
        counts, downloads = (
            sum(word in each for each in server.queries) for word in ("COUNT(*)", "g.pmdec_error")
        )
        cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
        print(
            f"| {name} | {len(stars):,} | {counts} | {downloads} | {len(server.timeouts)} "
            f"| {cpu:.0f} s | {'the same' if right else 'WRONG'} |",
            flush=True,
        )
        return bool(right)


def main(stars: int = 250_000, rr_lyrae: int = 270_000) -> None:
    print("| case | rows | counts | downloads | out of time | CPU time | rows against no limits |")
    with tempfile.TemporaryDirectory() as scratch:
        folder, download, right = Path(scratch), "g.pmdec_error", []
        (folder / "lvdb_dwarf_mw.csv").write_text(f"key,name,ra,dec\nmock,Mock,{RA},{DEC}\n")
        place = "--target Mock --reference ."
        cases = Cases(TAP.TapServer(field(folder / "sky", stars), ["dr3"]), folder)
        cases.without_limits(place, stars)
        # There is time to count the whole field, but not to send it.
        vars(cases.server).update(time_limit=3 * stars, row_time=9)
        for name, out, user, number in (
            ("anonymous", "a", "", 3),
            ("signed in", "b", "--user ada", 1),
        ):
            search = f"search {place} --report --out {out} {user}"
            right.append(cases.case(name, search, f"{out}/stars.parquet", (download, number)))
            right.append((folder / out / "report" / "index.html").is_file())

        vars(cases.server).update(time_limit=stars // 3, row_time=0)
        fetch = f"fetch {place} --out slow.parquet"
        right.append(cases.case("counts time out", fetch, "slow.parquet", ("COUNT(*)", 5)))

        cases = Cases(whole_sky(rr_lyrae), folder)
        cases.without_limits("--rr-lyrae", rr_lyrae)
        cases.server.time_limit = rr_lyrae // 2
        fetch = "fetch --rr-lyrae --out rr.parquet"
        right.append(cases.case("RR Lyrae", fetch, "rr.parquet", (download, 5)))
    raise typer.Exit(0 if all(right) else 1)


if __name__ == "__main__":
    typer.run(main)
