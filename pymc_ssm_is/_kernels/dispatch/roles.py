"""What a term is to a filter. The column ROLE of the site table holds one of these."""

#: The log density of a transition that is DRAWN. Only backward sampling reads it.
TRANSITION_FACTOR = -2
#: A probe that stands just before an observation, and must not know of it. Residuals use these.
AHEAD = -1
#: A term with a log density: an observation, or the density of a Student-t shock.
OBSERVED = 0
#: A term without a density, whose signal the filter reports.
PROBE = 1
#: The transition of a nonlinear process. The role DRAWN + i draws row i, given the term's signals.
DRAWN = 2
