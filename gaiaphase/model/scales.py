"""What differs between the fields of 2°, 8° and 20°. A field's width in degrees is its *scale*."""

from functools import cache
from typing import NamedTuple

from gaiaphase.model import constants as c


class Scale(NamedTuple):
    """The properties of the fields of one width. Radii are in field units."""

    width: int
    """In degrees."""
    is_wide: bool
    """Whether the Galaxy, the dust and Gaia's depth change much across such a field."""
    usual_radius: float
    """The median of the prior on a clump's half-light radius."""
    smallest_radius: float
    largest_radius: float
    """The range of major axes that the field lists."""

    @property
    def zoom(self) -> float:
        """The degrees in one field unit."""
        return self.width / 2


@cache
def scale_of(width: int) -> Scale:
    """The record for fields that are so many degrees wide."""
    is_wide = width > 2
    return Scale(
        width=width,
        is_wide=is_wide,
        usual_radius=c.WIDE_RADIUS if is_wide else c.USUAL_RADIUS,
        smallest_radius=c.SMALLEST_WIDE if is_wide else 0.0,
        largest_radius=min(c.MAX_RADIUS, 2 * c.WIDEST / width),
    )
