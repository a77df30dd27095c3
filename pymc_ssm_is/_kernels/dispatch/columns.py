"""The names of the positions in the plain arrays that pass between Python and the kernels."""

# The *settings* of a fixed-seed estimator: the key of its random numbers, the rounds in which the
# Laplace proposal is improved, the paths to draw in each round, and the change in the proposal
# below which EIS takes no further round. A particle filter's options follow.
KEY, ROUNDS, N_FIT, TOLERANCE, FIRST_OPTION = range(5)
#: As the rounds, this asks for the Gaussian sites at the guess in place of those at the mode.
NO_SEARCH = -1
#: The settings are integers, so the tolerance is given in this many parts of one.
TOLERANCE_PARTS = 1e15

# The *options* of a particle filter: its place in FILTER_KINDS, the number of particles, the place
# of its scheme in `resampling.SCHEMES`, and the share of the particles below which it resamples.
KIND, PARTICLES, SCHEME, THRESHOLD = range(4)
#: The options are integers, so the threshold is given in this many parts of one.
THRESHOLD_PARTS = 1e6
#: The three plain filters, and then the twisted filter with each of its twisting functions.
FILTER_KINDS = ("bootstrap", "auxiliary", "guided", "eis", "grid", "iterated", "mixture")

# The *site table*, with a row for each site. The first three columns are 0 except at a Student-t
# shock: its degrees of freedom, and the Gamma law from which its precision is proposed. The last is
# one of `roles`.
NU, GAMMA_SHAPE, GAMMA_RATE, ROLE = range(4)
SITE_TABLE_WIDTH = 4
# The assumed-density filter also reads a Gaussian site, by a signal and the slope and curvature
# there, and what to do at the site: nothing, take that Gaussian site for the term, or fit a better
# one.
GIVEN_SIGNAL, GIVEN_SLOPE, GIVEN_CURVATURE, TREATMENT, ASSUMED_TABLE_WIDTH = range(4, 9)
SKIP, TAKE_GIVEN, MATCH_MOMENTS = range(3)

# The *summary* of a Gaussian approximation, with a row for each site: the mean of the signal, the
# slope and the curvature of the Gaussian site, and the variance of the signal. EIS without draws
# can add each term's log E exp(residual), at its first site.
MEAN, SLOPE, CURVATURE, VARIANCE, LOG_CORRECTION = range(5)
# The caller chooses how much of that is worked out, by the number of columns that it asks for.
MEANS_ONLY, WITH_VARIANCES, WITH_CORRECTIONS = 1, 4, 5
# In the general form each variable is a site, with a mean and a variance. For a term, the lower
# triangle of the covariance of its signals follows, as far as there is room.
FIRST_COVARIANCE = 4

# The *summary* of a filter starts with each term's log density given all earlier ones, the
# efficiency of the weights after it, and 1 if they were made equal before the next observation.
# From a particle filter, as many equally weighted values of the signal follow as there is room for.
LOG_PREDICTIVE, EFFICIENCY_AFTER, RESAMPLED, FIRST_VALUE = range(4)
# From the Kalman filter, the mean and the variance of the signal follow.
PREDICTED_MEAN, PREDICTED_VARIANCE = 3, 4
KALMAN_SUMMARY_WIDTH = 5
# The assumed-density filter adds how skewed the signal would be if all its terms were like this
# one.
SKEWNESS, ASSUMED_SUMMARY_WIDTH = 5, 6

# The *report*, with a row for each group of series. A particle filter gives the variance of the log
# of its estimate, its lowest efficiency at any time, and its largest collapse (see `genealogy`).
# EIS gives the rounds that it took, and the change that the last one made.
ESTIMATE_VARIANCE, EFFICIENCY, COLLAPSE, ROUNDS_TAKEN, LAST_CHANGE = range(5)
REPORT_WIDTH = 5
