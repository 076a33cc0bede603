"""The likelihood at a known place: is something there, and what is it like?

    outcome      what is given, and what comes out
    beliefs      the priors, from what is given
    evidence     the Bayes factor of a dwarf against none, and an upper limit on its stars
    blanks       the same Bayes factor at blank places, which gives p_target
    posterior    the density of the parameters, and the membership of each star
    sampling     draws from it, and the check of convergence
    assessment   all of that for one target, after the search of a field centred on it

The model, and the units of position and motion, are those of `gaiaphase.detect.likelihood`.
"""
