"""Public reference catalogues: downloaded once at a pinned version, checked and cached."""

import os
from pathlib import Path

from gaiaphase.catalog.network import network_cause
from gaiaphase.errors import GaiaphaseError, InputError

BASE_URL = "https://raw.githubusercontent.com"
CACHE_VARIABLE = "GAIAPHASE_CACHE"
TIMEOUT = 10.0

_LVDB = "apace7/local_volume_database/72dabf7862bf9e9f1cbf6846e8c1a684fdec904c/data"
_LISTS = (
    "dwarfswaves/dwarfswaves.github.io/25fa1ed602ff575f8b2c4247474673e3f2a3654d/CANDIDATE_LISTS"
)

FILES = {
    "lvdb_dwarf_all.csv": (
        f"{_LVDB}/dwarf_all.csv",
        "c5c029dce9970e7b70fc329cc46dbf2ed02b308901579a3f2aa756887d542b26",
    ),
    "lvdb_dwarf_mw.csv": (
        f"{_LVDB}/dwarf_mw.csv",
        "6970dea6a1c29f9eeb42f3f894dccf7cfc0483e44ddb51de9fa0ecc90b18fa5f",
    ),
    "lvdb_gc_ambiguous.csv": (
        f"{_LVDB}/gc_ambiguous.csv",
        "84557e9e99e5cbcd9b5ecace7156582e95bee0a2efaf16be8aa6b817155fc3a7",
    ),
    "lvdb_gc_dwarf_hosted.csv": (
        f"{_LVDB}/gc_dwarf_hosted.csv",
        "a1dab859e6e61e9f2932da30229f1f91b56890574c392ab2001197bbed87df3b",
    ),
    "lvdb_gc_harris.csv": (
        f"{_LVDB}/gc_harris.csv",
        "1d9944892a21cece96d1d0528b741aa62536738a7eeeba7824eb75f949ec15de",
    ),
    "lvdb_gc_mw_new.csv": (
        f"{_LVDB}/gc_mw_new.csv",
        "e13e19219bf4ec4701d49653aa1fced11a77543ae37228cfb9e06aaa3f4f8cc1",
    ),
    "lvdb_gc_other.csv": (
        f"{_LVDB}/gc_other.csv",
        "563c6503dbf931dab88067541dd7e4f3eb73e40ea5e888b18a4fbf6074eee76d",
    ),
    "lvdb_pm_overview.csv": (
        f"{_LVDB}/pm_overview.csv",
        "3fc22bd4cfea00f9fde543bc4e6403c7a96c48ddb06a969ab76e1bfd7a88af3d",
    ),
    "candidate_list_clean.csv": (
        f"{_LISTS}/candidate_list_clean.csv",
        "71c6d8ec1daa5b41973a49dc23d31f9a075172d376eed54602075c5a78124ece",
    ),
    "candidate_list_edr3_all.csv": (
        f"{_LISTS}/candidate_list_edr3_all.csv",
        "17f59df9589a00a3653b240ef8bbf6a727e1649a0102c4e8a0ed356d0088d8dc",
    ),
    "candidate_list_gold_standard.csv": (
        f"{_LISTS}/candidate_list_gold_standard.csv",
        "fff98f9560dda6e56bc15f2d9790f4a24f465b854d8b99047b9eee3277f0a17b",
    ),
    "candidate_list_gold_standard_rr_lyrae.csv": (
        f"{_LISTS}/candidate_list_gold_standard_rr_lyrae.csv",
        "7340776e5f46868ccf40deeac63649451972faf5e69615d166b524ea9b44e332",
    ),
    "openngc_NGC.csv": (
        "mattiaverga/OpenNGC/17397545d4e64708e2f4867796d97d33a1fff40f/database_files/NGC.csv",
        "d3a7aa38796a33c9fbd4966b392e02fd59b6fd04175c2a69f152a8097df2d535",
    ),
    "ucc_CANTAT2020.csv": (
        "ucc23/updt_UCC/0eb0d9ea75cd368d45f6027cacd0eeb34f03ae8c/data/databases/CANTAT2020.csv",
        "177cae3fa1daebd3c7c69f82827ecd144b15d8cd46e30e09f393794c7e4dda9a",
    ),
    "track.st.Sagittarius.antoja2020.ecsv": (
        "cmateu/galstreams/v1.2.1/galstreams/tracks/track.st.Sagittarius.antoja2020.ecsv",
        "4ea181c1456f3a9df28f12a41dfbbd1ea34401e6a0d5838a7bd01a52defd10a9",
    ),
    "mw_sats_master.csv": (
        "eonadler/subhalo_satellite_connection/8b9d6aaa471ab83b284f9a6ba465cc77c46c9c01"
        "/Data/mw_sats_master.csv",
        "3cc7aacc93eddbfb68de6bbc1b798ae2d23a561a572a4576ca43b722bfb7ceea",
    ),
}
"""File name to its address below `BASE_URL` and its SHA-256."""


def reference_file(name: str, *, reference: Path | None = None) -> Path:
    """The local path of a reference catalogue, which is downloaded on first use.

    Parameters
    ----------
    name : str
        A key of `FILES`, or any file of `reference`.
    reference : path, optional
        A folder of files to use as they are. Nothing is downloaded then.

    Raises
    ------
    InputError
        If `reference` lacks the file.
    GaiaphaseError
        If the download fails or its checksum is wrong.
    """
    url = f"{BASE_URL}/{FILES[name][0]}" if name in FILES else None
    if reference is not None:
        folder = Path(reference).expanduser()
        if not folder.is_dir():
            raise InputError(f"{folder}: is not a folder of reference files")
        if not (folder / name).is_file():
            raise InputError(f"{folder}: lacks {name}" + (f", which is at {url}" if url else ""))
        return folder / name
    if url is None:
        raise InputError(f"{name}: cannot be downloaded; give its folder with --reference DIR")

    import pooch

    cache = os.environ.get(CACHE_VARIABLE) or pooch.os_cache("gaiaphase")
    download = pooch.HTTPDownloader(timeout=TIMEOUT)
    try:
        return Path(pooch.retrieve(url, FILES[name][1], name, cache, downloader=download))
    except ValueError:
        cause = "what arrived has the wrong checksum"
    except OSError as error:
        cause = f"{cache}: {error.strerror}" if error.errno else network_cause(error)
    raise GaiaphaseError(
        f"{name}: cannot be downloaded ({cause}). Save {url} under that name in a folder, "
        "and give --reference DIR"
    )
