"""What the report says of measured targets: the index, and each one's figures and cautions."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Self

from gaiaphase.measurement import outcome
from gaiaphase.report.rendering import cell
from gaiaphase.report.sortable import sortable, text_columns
from gaiaphase.stellar.size import physical_size

_NUMBERS = (*outcome.FIGURES, "target_ra", "target_dec", "candidate_id", "p_field")
_FIGURES = {
    "ra": ("RA", "°"),
    "dec": ("Dec", "°"),
    "pmra": ("pmra", " mas/yr"),
    "pmdec": ("pmdec", " mas/yr"),
    "r_half": ("Half-light radius", "′"),
    "ellipticity": ("Ellipticity", ""),
    "position_angle": ("Position angle", "°"),
    "distance": ("Distance", " kpc"),
    "m_v": ("M_V", ""),
    "n_members": ("Members", ""),
}
_LISTED = {"pmra": "pmra", "pmdec": "pmdec", "r_half": "r_half (′)", "distance": "kpc"}
_LISTED |= {"m_v": "M_V", "n_members": "members"}


@dataclass(frozen=True)
class ReportedTarget:
    """A row of the measurements."""

    number: int
    name: str
    status: str
    message: str
    figures: Mapping[str, float]
    """Every number that a row may have, with NaN for what is missing."""
    flags: tuple[str, ...]
    further: tuple[str, ...] = ()
    """The parameters of a user's own terms."""

    @classmethod
    def of(cls, row: Mapping[str, Any]) -> Self:
        """From the row's values by column."""
        further = tuple(name for name in row if f"{name}_error" in row and name not in _NUMBERS)
        names = (*_NUMBERS, *further, *(f"{name}_error" for name in further))
        figures = {name: math.nan if row.get(name) is None else row[name] for name in names}
        flags = tuple(flag.removeprefix("flag_") for flag in outcome.FLAGS if row.get(flag))
        texts = (row["name"] or f"target {row['target_id']}", row["status"], row["message"] or "")
        return cls(row["target_id"], *texts, figures, flags, further)

    @property
    def page(self) -> str:
        """The file name of its page, which owes nothing to the user's text."""
        return f"target-{self.number:d}.html"

    @property
    def is_detected(self) -> bool:
        """Whether it has a motion and members."""
        return self.status == outcome.DETECTED

    @property
    def is_from_run(self) -> bool:
        """Whether a search chose it."""
        return math.isfinite(self.figures["candidate_id"])

    @property
    def chance(self) -> float:
        """The chance to judge it by. A search's own candidate was chosen for being a clump."""
        p_field = self.figures["p_field"]
        return self.figures["p_target"] if math.isnan(p_field) else p_field

    @property
    def place(self) -> tuple[float, float]:
        """The measured centre, or else the given one."""
        start = "" if math.isfinite(self.figures["ra"] + self.figures["dec"]) else "target_"
        return self.figures[f"{start}ra"], self.figures[f"{start}dec"]

    @property
    def second_motion(self) -> tuple[float, float] | None:
        """That of a second clump in the same place, if it is flagged."""
        motion = self.figures["pmra_second"], self.figures["pmdec_second"]
        return motion if "second_mode" in self.flags and math.isfinite(sum(motion)) else None

    def measured(self, name: str) -> str:
        """A figure with its error, which has two digits. It is empty without a detection."""
        value, error = self.figures[name], self.figures[f"{name}_error"]
        if not self.is_detected or not math.isfinite(value):
            return ""
        if not 0 < error < math.inf:
            return format(value, {"ra": ".5f", "dec": ".5f", "n_members": ".0f"}.get(name, "z.2f"))
        decimals = max(0, 1 - math.floor(math.log10(error)))
        return f"{value:z.{decimals}f} ± {error:.{decimals}f}"

    def verdict(self) -> str:
        """What stands in place of figures: the limits, or why there are none."""
        stars, m_v, kpc = (
            self.figures[name] for name in ("n_members_limit", "m_v_limit", "limit_distance")
        )
        limits = [f"fewer than {stars:.1f} members"] * math.isfinite(stars)
        limits += [f"no brighter than M_V = {m_v:.1f} at {kpc:.0f} kpc"] * math.isfinite(m_v)
        texts = [f"at 95%, {', and '.join(limits)}"] if limits and not self.is_detected else []
        return "; ".join(filter(None, [*texts, self.message]))

    def facts(self) -> dict[str, str]:
        """Its figures by label."""
        known = self.figures
        facts = {name: cell(known[name], ".2g") for name in ("p_field", "p_target")}
        facts["ts"] = cell(known["ts"], ".1f")
        for name, (label, unit) in _FIGURES.items():
            facts[label] = (text := self.measured(name)) and text + unit
        facts |= {name: self.measured(name) for name in self.further}
        radius = float(physical_size(known["r_half"], known["distance"]))
        for label, value, spec, unit in (
            ("Physical radius", radius, ".1f", " pc"),
            ("Reddening of BP−RP", known["reddening"], "z.2f", ""),
            ("[M/H]", known["metallicity"], ".1f", ""),
            ("From the given place", known["offset"], ".2f", "′"),
            ("Width of its field", known["scale"], ".0f", "°"),
        ):
            facts[label] = (text := cell(value, spec) * self.is_detected) and text + unit
        return {label: text for label, text in facts.items() if text}

    def cautions(self) -> list[str]:
        """What each of its flags means for the reader."""
        known = self.figures
        second = "A second clump lies in the same place"
        if self.second_motion and self.is_detected:
            second += " and moves at ({:+.2f}, {:+.2f}) mas/yr".format(*self.second_motion)
        if math.isfinite(known["p_second"]):
            second += f", with p_target = {known['p_second']:.2g}"
        rough = "The sampler has not converged, so the errors and the corner plot are rough"
        if math.isfinite(known["r_hat"] + known["n_effective"]):
            rough += f" (R-hat {known['r_hat']:.2f}, {known['n_effective']:.0f} effective draws)"
        no_limit = {
            "edge": "It has no limits, since at its distance it may move faster than the cut.",
            "crowded": "It has no limits, since the stars crowd there without moving together.",
            "tension": "Something is there, but not of the size, distance or place that was given.",
        }
        if not self.is_detected:
            return [no_limit[flag] for flag in self.flags if flag in no_limit]
        texts = {
            "unconverged": f"{rough}.",
            "second_mode": f"{second}. It could be the target, but these are not its figures.",
            "edge": "It lies at the edge of the input or of the cut in proper motion. Members may "
            "be missing, which biases its figures.",
            "crowded": "It is so dense that Gaia loses stars in its core, which makes it seem "
            "larger, fainter and farther than it is.",
            "small": "The input is small for it, so its size, brightness and members are in "
            "doubt. A wider table would mend that.",
            "tension": "The stars are more than 3σ from a prior that was given. The prior may be "
            "wrong, or this clump may be another object.",
            "uncalibrated": "Its chance comes from the search's p_field, which no calibration "
            "covers for these cuts, so it only ranks.",
        }
        return [texts[flag] for flag in self.flags]


def target_table(targets: Collection[ReportedTarget], paged: Collection[int]) -> dict[str, object]:
    """Headings and rows for the index's script. The targets with the `paged` numbers get a link."""
    chances = [
        name
        for name in ("p_field", "p_target")
        if any(math.isfinite(target.figures[name]) for target in targets)
    ]
    listed = [name for name in _LISTED if any(target.measured(name) for target in targets)]
    columns = {"number": ("id", "d")} | text_columns(name="name", status="status")
    columns |= {name: (name, ".2g") for name in chances}
    columns |= {name: (_LISTED[name], "") for name in listed} | text_columns(notes="notes")
    rows = (
        {"number": target.number, "name": target.name, "status": target.status}
        | {name: target.figures[name] for name in chances}
        | {name: target.measured(name) for name in listed}
        | {"notes": "; ".join(filter(None, [target.verdict(), *target.flags]))}
        for target in targets
    )
    holds = {target.status: [target.status] for target in targets}
    links = {target.number: target.page for target in targets if target.number in paged}
    return sortable(rows, columns, status="status", holds=holds, links=links, ranked=True)
