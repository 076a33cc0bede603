"""What kind of file something is, judged by its content and never by its name."""

import re
from pathlib import Path

from gaiaphase.errors import InputError
from gaiaphase.tables.formats.packing import decode, is_archive, read_head, zip_names
from gaiaphase.tables.formats.pieces import PICKLED, SAVE, NoTable, OtherContent

_KINDS = {
    rb"PAR1": "Parquet",
    rb"SIMPLE  =": "FITS",
    rb"\x93NUMPY": "NumPy",
    rb"\xd0\xcf\x11\xe0": "workbook",
    rb"ARROW1|FEA1|\xff\xff\xff\xff": "Arrow",
    rb"(?s)(.{512})*?\x89HDF\r\n": "HDF5",  # A block of the user's own may come first.
    rb"(?is)(?=\s*<).*?<(\w+:)?votable": "VOTable",
    rb"(?s)\s*[%\\].*?\\(startdata|begin\{(tabular|longtable))|\s*\\begin\{(tabul|longt)": "LaTeX",
    rb"([^,\t\n]*\n){0,5}[^#&\n]*&[^&\n]*&.*\\\\\s": "LaTeX",  # Rows that were copied out of one.
    rb"# +1 [A-Z_]{2}.*\n# +\d+ [A-Z]": "SExtractor",
    rb"(\\.*\n|[ \t\r]*\n)*\|.*\n\|[ -]*(double|long|int|char|real|float)": "IPAC",
}
_REFUSED = {
    rb"\Z": "is empty",
    rb"\x80[\x02-\x05]|c(copy_?reg|pandas|numpy|astropy)[\w.]*\n\w+\n|\([dl]p\d\n": PICKLED,
    rb"%PDF|\x89PNG|\xff\xd8\xff": "is a PDF document or a picture, not a table",
    rb"version https://git-lfs": "is a Git LFS pointer; get the table with `git lfs pull`",
    rb"7z\xbc\xaf|Rar!\x1a|\x1f\x9d": "is a 7z, RAR or .Z archive; unpack it",
    rb"PK\x05\x06": "is an empty zip archive",
    rb"SQLite format|.{8}DUCK": f"is a database{SAVE}",
    rb"#ASDF": f"is an ASDF file{SAVE}",
    rb'\[?\s*\{\s*"': f"is JSON{SAVE}",
    rb"(?is)(?=<).*?<th\b[^<]*(pm|dec)": f"is a table in HTML{SAVE}",
    rb"[^\0]{0,4096}\0": f"is not text, nor of a binary format that is known here{SAVE}",
}


def file_kind(path: Path) -> str:
    """The name of a format, or "bundle" for a folder or an archive. Refuses what is no table."""
    if path.is_dir():
        return "bundle"
    head, names = read_head(path), zip_names(path)
    if {"[Content_Types].xml", "content.xml"} & set(names):
        return "workbook"
    if len(names) > 1 and all(name.endswith(".npy") for name in names):
        return "NumPy"
    if is_archive(head):
        return "bundle"
    for pattern, kind in _KINDS.items():
        if re.match(pattern, head):
            return kind
    for pattern, problem in _REFUSED.items():
        if re.match(pattern, head.lstrip()):
            raise (InputError if problem == PICKLED else NoTable)(f"{path}: {problem}")
    if head.lstrip().startswith(b"<"):
        title = re.search(r"(?is)<title>(.*?)</title>", decode(head))
        about = f" ({' '.join(title[1].split())[:100]!r})" if title else ""
        raise NoTable(f"{path}: is an HTML or XML page{about}, not a table; download it again")
    if not re.search(rb"(?m)^Byte-by-byte [Dd]escription", head):
        return "text"
    if re.search(rb"(?m)^\(End\)", head):
        raise OtherContent(f"{path}: is a ReadMe; give the table that it describes, beside it")
    return "CDS"
