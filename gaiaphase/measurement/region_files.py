"""A target and its members as DS9 regions, in the part of the format that Aladin also reads."""

from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from gaiaphase.tables.stars import G_BAND

GRADES = ((0.9, "green", 6), (0.5, "yellow", 4.5), (0.1, "red", 3))
"""From each probability up: a colour, and a radius in arcsec, since Aladin drops the colours."""

# The format has no escapes. A brace ends a text, and Aladin cuts a line at any semicolon.
_PLAIN = str.maketrans('{};"\\|', "(),'//")


def region_text(row: Mapping[str, Any], members: pa.Table) -> str:
    """The half-light ellipse and the name of a detected target, and a circle for each member."""
    ra, dec, major = row["ra"], row["dec"], 60 * (row["r_half"] or 0)
    lines = ["# Region file format: DS9 version 4.1", "icrs"]
    if major:
        minor = major * (1 - (row["ellipticity"] or 0))
        # DS9 counts from the west through the north, and we count from the north through the east.
        angle = ((row["position_angle"] or 0) + 90) % 180
        shape = f'ellipse({ra:.7f},{dec:.7f},{major:.2f}",{minor:.2f}",{angle:.2f})'
        lines.append(f"{shape} # color=cyan width=2")
    above, name = min(dec + major / 3600, 90), row["name"].translate(_PLAIN)
    lines.append(f"# text({ra:.7f},{above:.7f}) color=cyan text={{{name}}}")
    for star in members.to_pylist():
        if grade := next((each for each in GRADES if star["probability"] >= each[0]), None):
            label = f"p {star['probability']:.2f}"
            label += f" G {star[G_BAND]:.1f}" if star.get(G_BAND) is not None else ""
            label += " RR Lyrae" * bool(star.get("rr_lyrae"))
            shape = f'circle({star["ra"]:.7f},{star["dec"]:.7f},{grade[2]}")'
            tag = f"tag={{{star['source_id']}}}"
            lines.append(f"{shape} # color={grade[1]} text={{{label}}} {tag}")
    return "\n".join(lines) + "\n"
