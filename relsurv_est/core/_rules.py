"""The statistical rules that are ours, and not published, and that change a number in a result.

The methods page lists each with what it is worth, which ``benchmarks/rules.py`` measures by turning it off. A threshold
that decides only whether to warn is named beside its warning.
"""

#: Near its natural bound, a net quantity's interval is bent no more than for an estimate so many standard errors away.
OFFSET_ERRORS = 8.0
#: The cumulative excess hazards between which that offset fades away: net survival from 0.82 down to 0.61.
OFFSET_FADES = (0.2, 0.5)
#: So many standard errors past the bound, the scale has become that of the hazard itself.
OFFSET_PLAIN_BEYOND = 4.0
#: Had one of a group that died out lived, they would count for no more than one over this.
LEAST_EXPECTED_SURVIVAL = 0.5
#: Imputations are pooled on the plain scale if any one's error is over this share of the way to a bound.
POOLING_NEAR_BOUND = 0.5
#: The slope of a stepwise model's curve at a centile is taken over this share of the time on either side.
CENTILE_SLOPE_SPAN = 0.15

#: With fewer deaths than this, a group's own are too few to give its variance in a test.
FEW_DEATHS = 20
#: A smooth's test rounds its degrees of freedom up, unless they pass a whole number by no more than this.
TEST_RANK_SLACK = 0.2

#: A life table reaches the end of its last interval if someone is followed for this share of it.
LAST_INTERVAL_SHARE = 0.5
#: In a period analysis with Brenner's weights, years of diagnosis are pooled until every stratum has so many patients.
FEWEST_IN_ERA = 10
#: So many censorings just short of an anniversary are a heap, and are moved to it.
SMALLEST_HEAP = 5
#: A column is in a unit if no more than this share of it is off that unit's grid.
STRAYS_OFF_UNIT = 0.05

#: The individual measure is weighted for censoring if its hazard depends on age at this level.
INFORMATIVE_CENSORING_LEVEL = 0.01
#: Those weights go on until this share is left under follow-up, and up to a y that this share cannot reach.
LEAST_FOLLOWED, MOST_LEFT_OUT = 0.1, 0.02

#: With cure, a last knot that is more than so many times the one before it gets another between them.
LONGEST_CURE_TAIL = 4
#: The bounds of the power of time by which a log-hazard model spreads the deaths of the first completed unit.
FIRST_UNIT_POWERS = (0.3, 1.5)
#: The bounds of the power of time that a cumulative hazard follows within an interval, for a centile.
INTERVAL_POWERS = (0.05, 4.0)
#: A smooth in time is in log(t + c), where c is half this centile of the death times, within these bounds in years.
TIME_OFFSET_CENTILE, TIME_OFFSET_BOUNDS = 0.02, (1 / 730, 0.05)
#: The mean square of a spline's departure from a line, on the log scale, that is no surprise before the data are seen.
ORDINARY_BENDS = 4.0
