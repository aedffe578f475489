"""Arrays in, frozen results out: one Newton solver, the links and the likelihoods."""
