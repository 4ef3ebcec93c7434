"""Every tolerance, threshold and size that steers the mathematics, each with its reason.

"Sds" are those of the posterior. Limits that users can set are in the model file instead.
"""

# When a posterior counts as settled

# The most that a further pass may be expected to move a settled posterior: a tenth of the accuracy promised.
SETTLED_ERROR = 0.01
# Workers judge each other more leniently than themselves, so that rounding cannot leave each waiting for the other.
REMOTE_SETTLED_ERROR = 1.5 * SETTLED_ERROR
# An error that would show in the published figures is corrected before anything else is done.
ROUGH_ERROR = 0.1
# With a backlog, the rows still waiting will soon outdate any finer work.
BACKLOG_ERROR = 0.5
# However straight the log posterior looked, new rows may curve it: this much movement always counts as unsettled.
LONGEST_SETTLED_MOVE, LARGEST_SETTLED_GROWTH = 1.0, 0.1
# A measured nonlinearity is never taken for zero, and an unmeasured one is taken for the worst.
LEAST_NONLINEARITY, MOST_NONLINEARITY = 0.01, 2.0
# Revisits without new rows before giving up. One that fails to converge uses half of them.
MOST_REVISITS = 150
# A term this many times the posterior's precision rounds the others away, and taking it out does not restore them.
LARGEST_EXACT_CHANGE = 1e8

# Finding the mode

# Within this many sds of the anchor, the terms in hand are a better start than a search.
NEAR_SDS = 3.0
# Far more than any converging search has needed.
MOST_SEARCH_STEPS = 200
# A parabola in a log scale holds for about this far.
LONGEST_LOG_STEP = 1.5
# When a step this short fails, the quadrature is too coarse to say which way is up.
SHORTEST_SDS = 0.2
# A first step this long marks a start on an exponential's far side, which the prior's mean may beat.
HOPELESS_SDS = 100.0
# The sample that a search runs on: enough groups to land within one Newton step of the mode.
SEARCH_GROUPS, SEARCH_FRACTION = 500, 1 / 16
# Long groups are sampled down to so many rows, but no fewer groups than show their variance.
SEARCH_ROWS, FEWEST_SEARCH_GROUPS = 25_000, 60
# A regression without the groups is only a start, so a few rows and steps will do. Many crossed effects stay out.
FIRST_GUESS_ROWS, FIRST_GUESS_STEPS, FIRST_GUESS_COLUMNS = 4000, 3, 64
# A scale that moves by more than this, as a logarithm, may need another quadrature rule.
RULE_CHECK_LOG_STEP, MOST_RULE_CHECKS = 0.15, 4

# Damping

# One step changes the precision along any axis by at most these factors, and the mean by at most this many sds.
LEAST_RATIO, MOST_RATIO, LONGEST_STEP = 0.25, 16.0, 5.0
# An iteration that has not shrunk its residual for so long is cycling.
STEPS_WITHOUT_PROGRESS, MOST_PASSES = 40, 200
# Cubature blurs the objective, so only a clear fall undoes a step.
OBJECTIVE_SLACK = 0.5
# Method paper: beyond this many halvings a step is lost in rounding.
MOST_HALVINGS = 60

# Quadrature over a group's effects

# Stored terms name the rules that made them. Raise this with any change to the nodes or the cubature points.
RULES_VERSION = 2
# Odd and even counts err on opposite sides, so neighbours seldom agree by accident. Fewer than five
# nodes leave an error in Louis' identity that does not shrink as a group grows.
NODES_PER_DIMENSION = (5, 8, 13, 20, 31, 48, 73, 110, 165)
# Outer nodes below this weight change no digit that matters.
NEGLIGIBLE_WEIGHT = 1e-12
MOST_NODES = 4096
# From this many effects on, each further node multiplies the cost, so grids begin lower and rise by less.
MANY_EFFECTS, NODES_PER_MANY_DIMENSIONS, MOST_NODES_IN_MANY = 4, (3, 4, 5, 6, 8), 16_384
# For more effects than any two grids can hold. They miss fourth moments, and err several times as much as a grid.
SAMPLED_NODES = (512, 2048, 8192)
# Sds by which the next finer rule may move the posterior.
NODE_TOLERANCE = 0.015
# An error this far under the tolerance suggests that a coarser rule would do.
NEEDLESSLY_FINE = 1 / 100
# Below this many rows times nodes, an evaluation's time goes into launching operations.
FREE_ELEMENTS, MOST_FREE_NODES = 80_000, 20
# In conditional sds. The step that passes this test is still taken, and quadrature forgives the rest.
MODE_TOLERANCE, MOST_MODE_STEPS = 0.25, 60
# How far a group's first Newton step may move a row's predictor: a link's curvature changes wholly within this.
FIRST_REACH = 3.0

# Families that are not log-concave, and censoring

# In sds of the random effects. A gross outlier would otherwise start the search for a mode a long way out.
FARTHEST_START = 8.0
# On a flat top the curvature says nothing of the width, so it is kept above this fraction of the working one.
LEAST_CURVATURE = 0.35
# Searches that end within this many conditional sds have found one mode. One with less of the mass is left out.
SAME_MODE_SDS, LEAST_MODE_MASS = 0.7, 1e-6
# The exp-sinh rule for a tail's probability: its step and reach, which give six digits unless a t has under one df.
TAIL_STEP, TAIL_REACH = 0.125, 3.125
# A t row in a series: its scale's rule has this many more nodes than the series', and ends this far below its peak.
FURTHER_SCALE_NODES, NEGLIGIBLE_LOG_DENSITY = 10, 12.0

# Cubature over the parameters

# Beyond this many parameters, points on the axes would lie too far out in each; beyond the second, 2d are too many.
MOST_AXIS_DIMENSIONS, MOST_EXACT_DIMENSIONS = 12, 128
# Points are drawn in until none changes a scale by more than exp() of this. A few points far out on an
# exponential would decide everything, and the iteration would not converge.
WIDEST_LOG_OFFSET = 1.2
# A sample measures cubature's effect to a fifth or so, which is enough once that effect is under this many sds.
SMALL_EFFECT, FEWEST_GROUPS_TO_TRUST = 0.08, 400
# A direction that the prior still holds is curved by its first row, which a sample can miss.
LEAST_PRIOR_DOMINANCE = 100.0
# For a measurement on all groups, a fixed effect counts as held only if the prior is this much of its precision.
HELD_BY_PRIOR = 0.5
# A sample whose curvature is out by more than this factor has missed a column that few rows set.
LARGEST_SAMPLE_BIAS = 2.0
# Below this skew, and this change in curvature between the points, the Hessian at the mean puts an sd within 1.5%.
SMALL_SKEW, SMALL_BEND = 0.2, 0.05
# Several factors are promised sds within a third as much again, and the error goes as the square of the skew.
SEVERAL_FACTORS_SKEW = SMALL_SKEW * (4 / 3) ** 0.5
# Terms within this many sds of the mode give as good a covariance for the points as those at it.
NEAR_ENOUGH_TO_REUSE = 0.1
# A posterior that was last measured to be this skewed is not worth trying so.
CLEARLY_SKEWED = 0.3
# A pass over fewer rows times nodes times points than this costs less than finding a cheaper way.
CHEAP_ELEMENTS = 150_000
# Over this many, a rule for the points that has so many times fewer nodes is worth the search for it.
COSTLY_ELEMENTS, COARSE_SAVING = 3_000_000, 3
# A search under their old stand-in prior is repeated under the new, if that moves it by so many sds.
STAND_IN_MOVE, MOST_STAND_INS = 0.5, 4
# That prior holds still once renewing it moves the posterior by under this many sds.
STAND_IN_CHANGE = 0.002
# Crossed factors' covariances: recentre their quadrature until its moments move by less than this.
RECENTRING_TOLERANCE, MOST_RECENTRINGS = 0.02, 40
# Later steps are halved, to end cycles.
UNDAMPED_RECENTRINGS = 12

# Refinement by importance sampling

# From these on, a Gaussian can put an interval's end out by 4% of its width. Several factors may have twice as much.
REFINING_SKEW, REFINING_COEFFICIENT_SKEW = 0.3, 0.2
# The same for the width of a log scale, which marks few groups, and which cubature points that are drawn in miss.
REFINING_LOG_SD, SEVERAL_FACTORS_LOG_SD = 0.14, 0.19
# Refining goes on down to this part of those thresholds, so that a stream near one does not go to and fro.
REFINING_HYSTERESIS = 0.7
# Draws in a round that only shapes the proposal: at least so many, and so many for each parameter.
PILOT_DRAWS, PILOT_DRAWS_EACH = 512, 32
# The proposal is good enough when this part of its draws is effective. Each round gains less, so the bar comes down.
GOOD_EFFICIENCY, EFFICIENCY_DECAY, MOST_ROUNDS = 0.55, 0.7, 7
# Effective draws: the aim, the least that keeps an end within 5% of the width, and the least that beats a Gaussian.
WANTED_DRAWS, RELIABLE_DRAWS, USABLE_DRAWS = 1600, 600, 400
# Each costs two bytes in every published posterior.
MOST_DRAWS = 8192
# Fewer groups than this for each random effect leave the longest tails, so the aim is then twice the draws.
LONG_TAILED_GROUPS = 12
# Beyond this Pareto shape weights are unreliable (Vehtari et al.), unless even the largest is too small to matter.
LARGEST_PARETO_SHAPE, HARMLESS_WEIGHT = 0.7, 0.005
# Rows times nodes times draws in one round: a few seconds.
MOST_ROUND_ELEMENTS = 400_000_000
# Each draw also factorises the crossed effects' precision, which costs as many as this times their number cubed.
FACTORISING_ELEMENTS = 1 / 150
# A refinement's shape is carried along with the Gaussian for this many sds, and this growth in precision or groups.
LONGEST_CARRY, LARGEST_CARRIED_GROWTH, LARGEST_CARRIED_GROUP_GROWTH = 1.0, 0.6, 0.15
# A refinement begins again if, while it was being made, the rows have moved this many times as far.
OUTRUN = 3.0
# Once rows have stood still for so long, they get a refinement of their own.
QUIET_SECONDS = 0.5
# A coarser rule will do for values if, once corrected, its log-likelihood errs by less than this at so many points.
# The probes miss rare large errors, so over all draws it can be twice as much.
VALUE_TOLERANCE, FEWEST_PROBES = 0.02, 48
# Further probes lie beyond all but one in so many draws, where a rule that fails would move an interval's end.
PROBED_TAIL = 200
# A probe counts in full down to this far below the median log-likelihood, which takes in the intervals' ends.
TAIL_SHORTFALL = 4.0
# Values that only shape the next proposal may err by this much.
PILOT_TOLERANCE = 0.2
# Scanning one of a series' columns costs about as much as this many nodes, and the plain recursion as one.
SERIES_ROW_COST = 3
# Parameter points in a block of values: enough to repay its launches, few enough to stay in cache.
FEWEST_POINTS_AT_ONCE, MOST_POINTS_AT_ONCE = 32, 1024

# Floating point

# exp(300) squared still fits in float64, so a wild trial point is merely a very bad one.
LARGEST_EXPONENT, SMALLEST_EXPONENT = 300.0, -700.0
# Likewise for a scale, which is squared and inverted.
LARGEST_LOG_SCALE = 60.0
# No probability or rate survives exp() of a predictor this large.
IMPOSSIBLE_PREDICTOR = 700.0

# Speed, from measured crossovers

# In elements of the largest temporary: a block must repay some 200 kernel launches, yet stay in cache.
BLOCK_ELEMENTS, ACCELERATOR_BLOCK_ELEMENTS = {"cpu": 400_000}, 30_000_000
# Groups within this ratio of sizes share a block, so that padding wastes an eighth on average.
SIZE_CLASS_RATIO = 1.25
# Looking at a value stalls an accelerator's queue, so convergence is checked only this often.
STEPS_BETWEEN_DEVICE_CHECKS = 4
SMALL_PRODUCT = 100_000  # elements: the fewest operations win
FEW_COLUMNS = 16  # broadcasting beats a batched matrix product and its transposes
FEW_GROUPS_IN_BLOCK = 32  # but not along so short a last dimension
MANY_NODES = 64  # they make a better last dimension than a block's few groups
FEW_ROWS = 16  # adding them in turn beats forming their products first
THIN_COLUMNS = 10  # half of a symmetric product, row by row, beats the whole at once
CROSSED_NODES_AT_ONCE = 32  # each holds a dense matrix over all crossed effects
# A Hessian for each group beats one for all, once a group's own is this many times narrower; so many numbers at a time.
SPARSE_RATIO, SPARSE_ELEMENTS = 3, 4_000_000

# Predictions and surprise

# Draws for a prediction, the same for every row, and for a surprise score.
PREDICTION_DRAWS, SURPRISE_DRAWS = 2000, 256
# Draws of a refined posterior over which a group's effects are averaged. Their mean and covariance are made exact.
EFFECT_DRAWS = 128
# A response's limits: quantiles of the predictor to average over, steps to find each, and doublings to bracket it.
LIMIT_NODES, LIMIT_STEPS, MOST_DOUBLINGS = 128, 6, 60
# Simulated sets of rows that a group's new rows are compared with.
REPLICATES = 64
# Keeps the score finite when nearly every replicate is the same, as for a rare event.
LEAST_SCORE_SD = 0.5
# Rows at a time, so that draws times replicates times rows stay in tens of megabytes.
PREDICTED_ROWS_AT_ONCE, SCORED_ROWS_AT_ONCE = 2000, 64
# A group's newest rows in a batch say all that a score can.
MOST_SCORED_ROWS = 256
# Under a posterior from fewer groups than this, nothing is surprising.
FEWEST_GROUPS_TO_JUDGE = 10

# Windows and limits

# The clock needs this many groups, so that two broken clocks cannot empty a window; one may lead by this fraction.
WITNESSES, LEAD = 3, 0.1
# Making a little more room than needed spares a search for the oldest rows on every batch.
ROOM_FRACTION = 0.95
# Sds of expected error that are corrected before rows are dropped, since they cannot be evaluated again.
FREEZING_ERROR = 0.05

# Condensing long groups

# A group's newest rows stay out of its stand-in, so that a little disorder in time does not undo it.
LOOSE_ROWS = 6
# At least this many rows are condensed at a time, to repay the launches.
LEAST_STRIDE = 16
# Each deeper stand-in keeps this many times further from a group's ends, and so outlasts that many rebuilds.
TIER_RATIO, TIERS = 8, 4
# Devices that report together are condensed in this many turns, which evens out the cost of a tick.
STAGGER = 4
# A group that is not growing is condensed only if it is this many times longer than its stand-in would be.
WORTH_CONDENSING = 12
# Choosing rows costs the cube of their number. Beyond this it is done only at a limit.
LARGEST_CACHED_STAND_IN = 300
# While its rows are kept, a stand-in is rebuilt once it is expected to be this many sds out.
STAND_IN_TOLERANCE = 0.02
# An answer that condensing may have put further out is not called settled, nor refined.
UNSETTLING_ERROR = 1.0
# A stand-in also matches the rows' information this far to either side, in the predictor or the noise's sds if less.
PROBE_SHIFT = 0.7
# Condensed rows leave a window a slice at a time. A slice too many moves a mean by about sqrt(1 / slices) sd.
WINDOW_SLICES = 128
# At a limit, a group freezes rather than condenses unless it has this many rows, or has come back this many times.
SHORTEST_CONDENSED_GROUP, SHORTEST_GROWING_GROUP = 16, 4
# Stand-ins may hold as many rows as are kept, or this many if that is more.
LEAST_STAND_IN_ROWS = 1_000_000
# Up to this length, scanning a group for a record's id is quicker than keeping an index.
SHORT_GROUP = 32
# Groups that are not growing are condensed only if together they hold this many rows, so that most fits use none.
LEAST_IDLE_ROWS = 100_000
# A Gaussian series is folded for a thirtieth of what refining on its rows costs.
LEAST_IDLE_SERIES_ROWS = 5000

# Series

# After this many timescales no correlation is left, and products of decays would soon be slow, denormal numbers.
FORGOTTEN_AFTER = 40.0
# The plain recursion holds a dozen tensors, each this part of a block, and pauses after so many rows.
RECURSION_WIDTH_FRACTION, RECURSION_ROWS = 1 / 32, 32
# From this many series side by side, it also beats the scan at folding them.
FEWEST_GROUPS_BY_ROW = 3
# A scan of fewer series or points side by side is not vectorised, and costs twice as much as taking them singly.
NARROWEST_SCAN = 4
# Forward differences of a gradient: the step's own error and rounding's are then both about a millionth.
DIFFERENCE_STEP = 1e-5
# A difference that is itself differenced needs a longer step.
VARIANCE_STEP = 1e-3
# Expectation propagation stops once no row's predictor would move by this many of its sds.
SITE_TOLERANCE = 2e-3
# Late sweeps are halved, to end cycles.
UNDAMPED_SWEEPS, MOST_SWEEPS = 8, 40
# Points whose differences are taken all get this many sweeps, from one start, so that no stopping rule shows in them.
SMOOTH_SWEEPS = 5
# A site's precision is at least this fraction of its cavity's, which keeps its target finite.
WEAKEST_SITE = 1e-6
# Rules of up to 48 nodes: a row's predictor is never so uncertain as to need more.
FINEST_SITE_RULE = 5
# Rows folded at a time; and later rows that their sites are fitted with, since a site leans on its neighbours.
FOLD_STRIDE, SITE_LOOKAHEAD = 24, 16
# A fold's quartic is fitted at points this close, so that its slope is right to a billion rows.
STENCIL_STEP = 0.01
# Its higher terms level off here, where they begin to say nothing.
QUARTIC_REACH = 1.0
# The error, in sds, put down to each unit by which draws three sds out pass that reach.
BEYOND_REACH_ERROR = 0.1
# Each folded row takes this times u^6 from the log-likelihood: about the quartic's own error at u = 1.
QUARTIC_BARRIER = 0.01
# A variance is taken for at least this part of the whole, so that the points stay within reach of it.
LEAST_PART = 1e-3
# With this sd, a log timescale may yet move to wherever the rows begin to tell.
VAGUE_TIMESCALE = 0.7
# A process is slow if its rows are under this many timescales apart.
SLOW_GAP = 0.25
# With this information, a log sd or timescale is known to a fifth given the rest, and so is clearly not at its edge.
CLEAR_INFORMATION = 25
# A process passes for noise unless this share of successive readings have this correlation, or log sigma's sd is
# under the last figure.
FEWEST_CLOSE_PAIRS, FAST_CORRELATION, VAGUE_NOISE = 0.1, 0.65, 0.3
# A forecast averages over this many draws of the parameters. Each costs a pass over the series.
FORECAST_DRAWS = 64

# Checks of the model

# Each share samples about this many rows: enough to see a correlation of 0.02. A long group gives at least the second.
CHECKED_ROWS, FEWEST_CHECKED_ROWS = 20_000, 400
# It is sampled again once this fraction of its rows has changed, or so many times that while it is not settled.
CHECK_AFTER_FRACTION, UNSETTLED_CHECK_FACTOR = 0.05, 10
# One look in 700 at independent rows passes this. A smaller correlation widens no interval by over a twentieth.
SERIAL_CORRELATION_SDS, LEAST_SERIAL_CORRELATION = 3.0, 0.05
# A misfit must be this many standard errors. Kurtosis needs more, since its own distribution has a long tail.
MISFIT_SDS, HEAVY_TAIL_SDS = 3.0, 4.0
# It must also matter: as a fraction of the variance and of the rows, as excess kurtosis, and as a ratio of sds.
LEAST_OVERDISPERSION, LEAST_EXCESS_ZEROS, LEAST_KURTOSIS, LEAST_NOISE_RATIO = 0.1, 0.01, 0.5, 1.15
# The chance that any level's noise seems to differ when none does.
FALSE_ALARMS = 0.005
# One row in 500 million lies this far out. In a variance, no row counts for more than one that is 4 sds out.
OUTLIER_SDS, LARGEST_SPREAD_SCORE = 6.0, 15.0
# With fewer rows than this, the standard errors mean little.
FEWEST_JUDGED_ROWS = 12
# Pairs of rows at 0.8 df put sigma and df 0.2 sd out, with no finer rule showing it. These leave a margin.
HEAVIEST_SAFE_DF, SMALL_GROUP_ROWS = 1.5, 3
