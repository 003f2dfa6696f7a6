"""The numbers that decide a count or a flag, and what each trades."""

# Noise

# The noise floor is the expected largest term of white noise times this, since in small arrays
# noise passes that by a little.
NOISE_FLOOR_MARGIN = 1.3
# The critical value of a test, in standard deviations. It is high, as millions of samples may be
# judged.
CRITICAL_Z = 5
# Roundings that the arithmetic may leave in a fit of exact data.
ROUNDING = 100

# Noise grows with the signal if that raises twice the log-likelihood of a cell by this much.
LEAST_GROWTH = 0.02
# Deviations by which the noise that a result feels must differ from white noise to be believed.
COLOURED = 2.5
# Channels are weighted if one is this many times as noisy as the median one. With less, chance
# would take even noise off the published procedure.
NOISY_CHANNEL = 3
# A smooth term is a faint interferent beyond this many times the standards' mean, in squares.
FAINT = 1.7

# Misfit: what measured standards leave beyond their noise

# Structure is an interferent beyond this many times the worst standard's. Less counts misfit as
# interferents, and more leaves weak ones in the result.
MISFIT_MARGIN = 2.5
# So is less structure, if it moves a result this many times as far as theirs does.
UNUSUAL = 3
# Terms tail off if the last two point to a next one within this many cutoffs. Less leaves results
# beside many interferents wrong and unflagged, and more flags those beside spikes.
TAIL = 30
# Imperfect standards with none to spare cannot show how runs differ; assume this share.
UNREPLICATED = 0.005
# A sample is unexplained beyond this many times the residual of the worst standard.
RESIDUAL_MARGIN = 2
# Or, if the standards misfit at all, beyond this share of the sample: another day's runs, and
# compounds that are not calibrated, may fit less well than the standards.
MEASURED_MISFIT = 0.02
# A compound in the standards is at least this share of their signal, or of a minor analyte's.
# Measured spectra of one pure compound show further terms of up to 2 %.
LEAST_COMPOUND = 0.03
# The most compounds beside the analytes that are followed in the standards. Each costs time.
MOST_UNLISTED = 3

# Resolutions

# Measured runs of one pure compound show further singular values of up to this share of the first.
RANK_MISFIT = 0.05
# A smaller one may be a minor compound if it is this many times the next, since misfit tails off,
STANDS_OUT = 4
# and if no two resolved profiles or spectra then have a cosine above the first of these, nor
# a product of their two cosines above the second. The halves of a leaning peak reach 0.8.
DISTINCT, CONGRUENT = 0.95, 0.6
# The further component must fit all but this share of its singular value's square.
MINOR_MISFIT = 0.25
# The core consistency, in %, from which a PARAFAC model is taken to be multilinear.
CONSISTENT = 80
# Two components cancel each other where the product of their cosines in all modes is below this.
DEGENERATE = -0.85
# A value is undetermined where the measured cells hold less than this share of its squared signal.
UNSEEN = 1e-4

# Standards

# The most error, or offset at zero, as a share of an analyte's largest concentration.
CALIBRATION_ERROR = 0.1
# A background is none if its cosine with the rest of the mean standard is below this. Signals that
# fall as the references rise point to references in reverse order.
REVERSED = -0.85
# With an intercept, the error must also be below this share of the references' own deviation.
BEATS_THE_MEAN = 0.7
# Beside pure runs, standards that fit worse than this are misaligned or hold something else.
MISFIT_BESIDE_PURE = 0.04
# A titrated standard that fits worse than this share of its signal holds something else.
TITRATION_MISFIT = 0.02
# An interferent with one pure run has not shown how well it repeats; allow this share of it.
UNREPEATED = 0.2

# Outliers among them

# The share of clean sets in which chance may contradict a concentration.
FALSE_OUTLIER = 0.015
# One that is off by less than this share of itself, and a tenth as much of the range, is let be.
LEAST_MISLABELLED = 0.05
# Times the median standard's residual deviation, and its largest cell, from which one stands out.
NOISY_STANDARD, SPIKE = 3, 5
# But not by less than this share of the largest standard.
NEGLIGIBLE = 1e-3
# Standards beyond one an analyte, below which their median shows nothing.
LEAST_SPARE = 3
# A standard this many times as strong as its concentrations allow is no dilution of the others.
TOWERING = 3
# A standard is unchecked if its residual shows less than this share of its error.
UNCHECKED = 0.02

# Results

# Deviations in a 95 % interval.
COVERAGE = 1.96
# An outlier, an attenuation or a doubtful interferent matters from this share of the range.
MATERIAL = 0.02
# A result is ambiguous if the residual could move it by this share of the calibrated range.
AMBIGUOUS = 0.2
# Rival explanations count from these odds against the fit. With less, noise widens clean results.
LEAST_ODDS = 0.5
# Noise counts towards that where interferents or gaps magnify it this many times. Else the result
# is only imprecise, which its `std` shows.
LOST_SELECTIVITY = 3
# A cell lies under an analyte from this share of its height, and beside it below the square.
UNDER_A_PEAK = 0.2
# However low the noise, no model of a signal is trusted to less than this share of it.
CREDIBLE = 1e-3
# The share of the calibrated range by which a result may pass its ends unmarked.
RANGE_MARGIN = 0.05
# Below this share of its range an analyte is absent, and has no pKa or peak shape to judge.
ABSENT = 0.02
# PARAFAC's joint fit frees the analytes' profiles. It should move a result by less of its range.
MOST_MOVED = 0.1
# MCR cannot part an analyte from an interferent if its profile is off by this share of its shape,
DISTORTED = 0.15
# or lies under the other's by this cosine.
UNDER_ANOTHER = 0.5
# An analyte below this share of the interferents may have been swallowed by them.
SWALLOWED = 0.1

# Moving peaks

# Peaks have changed if they leave this many times the worst standard's misfit of shape. It is
# below MISFIT_MARGIN, so that a shift is tried before an interferent.
SHAPE_MARGIN = 1.5
# What mixing leaves of the standards is noise if its first singular value is within this many
# times the median one.
EVEN = 2.2
# That the standards move must gain this many variances of the noise for each change, so that chance
# does not take them off the published procedure.
FIRST_CHANGE = 12
# A shift, a baseline or a background in the standards may leave at most this share of the structure
# that it sets out to explain, in squares. With more, it would follow noise and misfit.
MOST_LEFT = 0.25
# A peak that widens by more than this is taken for two.
MOST_WIDENING = 1.5
# Below this share of its range, a compound's place and shape say little.
PRESENT = 0.05
# Peaks with a deviation below this share of the run leave its baseline in sight.
NARROW = 0.1
# A mode is the one that moves if its spectra leave this many times less than those of a mode with
# narrower peaks.
MODE_MARGIN = 2
# The least share of the usual amount that an internal standard is taken to show.
LEAST_INJECTED = 1e-4
# A signal that is negative in more than this share of its sum of squares is so beyond noise.
NEGATIVE = 0.02
