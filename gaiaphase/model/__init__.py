"""The statistical model, which is the one definition of the likelihood method.

The stars of a field are a Poisson process: a background, and perhaps an object of λ stars. The log
likelihood ratio of an object against none, and a star's probability of membership, are

    ln L = Σᵢ ln(1 + λ uᵢ/bᵢ) − λ f            pᵢ = λ uᵢ / (λ uᵢ + bᵢ)

where u and b are the densities of the object and of the background, and f is the fraction of the
object that the input covers. This is the likelihood of ugali (Bechtol et al. 2015), with the proper
motions of Pace & Li 2019. The ratio u/b is a product of one shape and any number of terms.

    likelihood    `Model`, which puts a shape and some terms together
    shapes        `Shape`: where an object's stars lie on the sky
    terms         `Term`: one kind of evidence about a star, such as its motion or its photometry
    priors        what is expected of a satellite before its stars are looked at
    background    b, which is learnt from the field: `sky_grid` has its part on the sky, `mixture`
                  that in motion, parallax and flags, and `diagram` that in colour and magnitude
    isochrones    where an old population lies in colour and magnitude; `dust` dereddens the stars
    stars, scales the stars of one field, and what differs between fields of different widths
    constants     every adjustable number, which the other modules import as `c`

`Model`, `Shape` and `Term` are plain NumPy. The search in `gaiaphase.detect.likelihood` uses
compiled kernels for the default model, and tests hold those to this definition.

Proper motions are in mas/yr along the axes of the field's tangent plane. `Model` takes lengths in
degrees. The background and the search use *field units*, which run from −1 to 1 across a field of
any width, so that one unit is a degree in a 2° field and `Scale.zoom` degrees in a wider one.
"""
