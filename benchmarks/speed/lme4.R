# Rscript lme4.R FORMULA FAMILY NODES < data.csv prints the seconds that the fit took, then its fixed effects.
suppressMessages(library(lme4))
given <- commandArgs(TRUE)
fit <- function(formula, data, family, nodes) {
  if (family == "gaussian") lmer(formula, data) else glmer(formula, data, family, nAGQ = nodes)
}
data <- read.csv(file("stdin"), stringsAsFactors = TRUE)
# R loads code on first use, and rvgal too is timed warm.
invisible(fit(incidence > 0 ~ period + (1 | herd), cbpp, given[2], 1))
seconds <- system.time(found <- fit(as.formula(given[1]), data, given[2], as.integer(given[3])))[["elapsed"]]
cat(seconds, fixef(found))
