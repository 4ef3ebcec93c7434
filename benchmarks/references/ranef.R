# lme4's conditional modes and sds. From the repository's root: Rscript benchmarks/references/ranef.R
library(lme4)

effects <- function(case, fit) {
  found <- as.data.frame(ranef(fit))
  term <- sub("(Intercept)", "Intercept", found$term, fixed = TRUE)
  data.frame(case, group = found$grp, term, mode = signif(found$condval, 4), sd = signif(found$condsd, 4))
}
sleep <- lmer(reaction ~ days + (1 + days | subject), read.csv("tests/cases/sleepstudy/data.csv"))
# The default Laplace approximation is biased on groups of four binary rows.
wheeze <- glmer(wheeze ~ age + smoke + (1 | child), read.csv("rvgal/data/six-city/data.csv"), binomial, nAGQ = 25)
both <- rbind(effects("sleepstudy", sleep), effects("six-city", wheeze))
write.csv(both, "benchmarks/references/ranef.csv", row.names = FALSE, quote = FALSE)
