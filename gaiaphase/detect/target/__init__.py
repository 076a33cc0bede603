"""The likelihood at a known place: is something there, and what is it like?

    outcome      what is given, and what comes out
    beliefs      the priors, from what is given
    scene        the search of a field centred on the target: its own fit, and its neighbours
    evidence     the Bayes factor of a dwarf against none; `products` has its kernels
    blanks       the same Bayes factor at blank places, which gives p_target
    upper_limits for a target that is not detected
    posterior    the density of the parameters; `walker_odds` has its kernel
    sampling     draws from it, and the check of convergence
    summary      figures and members, from those draws
    cautions     flags, and a second motion
    assessment   all of that for one target
    tuning       the constants

The model, and the units of position and motion, are those of `gaiaphase.detect.likelihood`.
"""
