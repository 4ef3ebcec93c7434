"""Every benchmark by name, with the targets of the fits."""

from functools import partial

from benchmarks.speed import (
    cold_start,
    fits,
    fleets,
    input_topic,
    kernel,
    memory,
    refining,
    scaling,
    serving,
    streaming,
)
from benchmarks.speed.fits import against, case, logistic
from benchmarks.speed.measure import Benchmark
from benchmarks.speed.peers import GLMM, GLMM_LAPLACE, LME4, LME4_LAPLACE, NUTS, PAPER

BENCHMARKS: dict[str, Benchmark] = {
    "logistic-20000-glmm": partial(against, partial(logistic, 20_000), GLMM, 10),
    "logistic-5000-glmm": partial(against, partial(logistic, 5000), GLMM, 5),
    "logistic-5000-glmm-laplace": partial(against, partial(logistic, 5000), GLMM_LAPLACE, 1),
    "logistic-5000-lme4": partial(against, partial(logistic, 5000), LME4, None),
    "logistic-5000-nuts": partial(against, partial(logistic, 5000), NUTS, None),
    "logistic-5000-paper": partial(against, partial(logistic, 5000), PAPER, None),
    "six-city-glmm": partial(against, partial(case, "six-city"), GLMM, 2),
    "six-city-lme4": partial(against, partial(case, "six-city"), LME4, None),
    "six-city-nuts": partial(against, partial(case, "six-city"), NUTS, None),
    "six-city-paper": partial(against, partial(case, "six-city"), PAPER, None),
    "polypharmacy-glmm": partial(against, partial(case, "polypharmacy"), GLMM, 2),
    "epilepsy-glmm": partial(against, partial(case, "epilepsy"), GLMM, 1),
    "pupils-nested-glmm": partial(against, partial(case, "pupils-nested"), GLMM_LAPLACE, None),
    "pupils-nested-lme4": partial(against, partial(case, "pupils-nested"), LME4_LAPLACE, None),
    "verbagg-crossed-glmm": partial(against, partial(case, "verbagg-crossed"), GLMM_LAPLACE, 1),
    "verbagg-crossed-lme4": partial(against, partial(case, "verbagg-crossed"), LME4_LAPLACE, None),
    "grouse-ticks-lme4": fits.grouse_ticks,
    "three-slopes-lme4": partial(against, partial(fits.binary_slopes, 3), LME4_LAPLACE, 1),
    "four-slopes-lme4": partial(against, partial(fits.binary_slopes, 4), LME4_LAPLACE, 1),
    **{f"refining-{name}": partial(refining.where_needed, name) for name in ("dyestuff", "dyestuff2", "six-sites-sim")},
    "refining-not-needed": refining.where_not_needed,
    "kernel": kernel.against_bare_arithmetic,
    "second-thread": scaling.second_thread,
    "cold-start": cold_start.cold_start,
    "absorb": scaling.absorb,
    "many-posteriors": scaling.many_posteriors,
    "more-groups": scaling.more_groups,
    "more-rows": scaling.more_rows,
    "more-inner-groups": scaling.more_inner_groups,
    "memory-kept": memory.kept_rows,
    "memory-bounded": memory.past_the_limit,
    **{
        f"tick-{family}{'-window' * windowed}": partial(fleets.ticks, family, "plain", windowed)
        for family in ("gaussian", "poisson", "bernoulli")
        for windowed in (False, True)
    },
    **{f"tick-{family}-ou": partial(fleets.ticks, family, "series", False) for family in ("gaussian", "poisson")},
    "endless": fleets.endless,
    "series-longer": fleets.longer_series,
    "series-cost": fleets.cost_of_the_process,
    "series-nlme": fleets.against_nlme,
    "worker-json": partial(input_topic.against_running_mean, False),
    "worker-json-ou": partial(input_topic.against_running_mean, True),
    "worker-groups": streaming.groups,
    "worker-readings": streaming.readings,
    "worker-restore": streaming.restore,
    "worker-second": streaming.second_worker,
    "worker-freezing": streaming.freezing,
    "worker-long-groups": streaming.long_groups,
    "worker-latency": streaming.latency,
    "serve-long-groups": serving.long_groups,
    "serve-many-groups": serving.many_groups,
}
