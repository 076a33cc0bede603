"""`field_model`: the model of one field, for those who want to evaluate the likelihood."""

from collections.abc import Sequence

import numpy as np

from gaiaphase.detect.likelihood.preparation import prepare
from gaiaphase.errors import InputError
from gaiaphase.limits import Degrees, check_angle
from gaiaphase.model.background import Background
from gaiaphase.model.likelihood import Model
from gaiaphase.model.shapes import Shape
from gaiaphase.model.terms import DEFAULT_TERMS, Term
from gaiaphase.pipeline.inputs import Inputs, open_input
from gaiaphase.pipeline.loading import field_at
from gaiaphase.settings import Settings, SettingsLike


def field_model(
    inputs: Inputs,
    ra: Degrees,
    dec: Degrees,
    *,
    terms: Sequence[Term] = (),
    shape: Shape | None = None,
    settings: SettingsLike = None,
) -> Model:
    """The `Model` of the 2° field around a position, with a background fitted to all its stars.

    Parameters
    ----------
    inputs, settings
        As for a search.
    ra, dec
        The centre of the field, from which the model's `x0` and `y0` are measured.
    terms
        Your own terms, which join those of motion, parallax and photometry.
    shape
        By default a Plummer ellipse.
    """
    source = open_input(inputs, Settings.load(settings).choosing(method="likelihood"), terms)
    field = field_at(source, check_angle("ra", ra), check_angle("dec", dec))
    if field.is_empty or (prepared := prepare(field)) is None:
        raise InputError(f"{source.names[0]}: too few stars pass the cuts near {ra}, {dec}")
    everyone = np.ones(len(prepared.stars))
    return Model(Background.fit(prepared, everyone, everyone), shape, [*DEFAULT_TERMS, *terms])
