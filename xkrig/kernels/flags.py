"""The flags that say why a cell is NaN or needs a second look, and the limits at which solvers raise them.

The flags' numbers are stored in users' files.
"""

OK = 0
MASKED = 1
TOO_FEW_SAMPLES = 2
SINGULAR_DRIFT = 3
REGULARIZED = 4
MISSING_TARGET = 5
INVALID_SAMPLES = 6
UNSOLVABLE = 7
EXTRAPOLATED = 8

MEANINGS = "ok masked too_few_samples singular_drift regularised missing_target invalid_samples unsolvable extrapolated"

# A system is ill-conditioned when the mean inverse eigenvalue of its correlations passes this limit.
CONDITION_LIMIT = 1e10
# Its diagonal then grows by the first of these shares, and by ten times more at each try, up to the last.
FIRST_JITTER = 1e-11
LAST_JITTER = 1e-4
# A drift column counts as dependent when less than this share of its squared norm lies outside the earlier columns.
DRIFT_LIMIT = 1e-11
