# A model, from a CSV on standard input. Prints the CPU seconds of a second fit, then each slope and its standard error.
given <- commandArgs(TRUE)
formula <- as.formula(given[1])
rows <- read.csv(file("stdin"))
if (given[2] == "ordinal") {
  rows[[all.vars(formula)[1]]] <- ordered(rows[[all.vars(formula)[1]]])
  rows[[tail(all.vars(formula), 1)]] <- factor(rows[[tail(all.vars(formula), 1)]])
  fit <- function() ordinal::clmm(formula, data = rows)
} else {
  family <- switch(given[2],
    student_t = glmmTMB::t_family(), gamma = Gamma("log"), beta = glmmTMB::beta_family(),
    zero_inflated_poisson = poisson(), zero_inflated_negative_binomial = glmmTMB::nbinom2()
  )
  fit <- function() glmmTMB::glmmTMB(formula, rows, family, if (startsWith(given[2], "zero")) ~1 else ~0)
}
invisible(fit())
seconds <- sum(system.time(found <- fit())[1:2])
table <- coef(summary(found))
table <- if (given[2] == "ordinal") table[names(found$beta), , drop = FALSE] else table$cond
cat(seconds, t(table[, 1:2]))
