# Writes trial.csv and r.json, which the tests hold rvgal against. From this folder: Rscript record.R
suppressMessages({library(lme4); library(emmeans); library(splines); library(jsonlite)})
set.seed(1)
n <- 60
d <- expand.grid(week = c(0, 2, 4, 8, 12), patient = 1:n)
d$arm <- factor(sample(c("placebo", "low", "high"), n, TRUE), c("placebo", "low", "high"))[d$patient]
d$sex <- sample(c("f", "m"), n, TRUE, c(0.75, 0.25))[d$patient]
d$age <- round(runif(n, 30, 80))[d$patient]
d$dose <- round(exp(rnorm(nrow(d), 1, 0.6)), 2)
d$score <- round(with(d, 50 - 0.3 * week * as.integer(arm) + 3 * (sex == "m") + 0.1 * age + 4 * sin(dose / 2) +
  rnorm(n, 0, 4)[patient] + week * rnorm(n, 0, 0.3)[patient] + rnorm(nrow(d), 0, 2)), 1)
d <- d[-sample(nrow(d), 40), ]
write.csv(d, "trial.csv", row.names = FALSE, quote = FALSE)

formula <- "score ~ arm * week + sex + age + log(dose) + (1 + week | patient)"
grid <- emmeans(lmer(formula, d), ~arm, at = list(week = 12), lmer.df = "asymptotic")
means <- list(formula = formula, means = summary(grid)[c("emmean", "SE")], differences = summary(pairs(grid, reverse = TRUE))[c("contrast", "estimate", "SE")])

new <- data.frame(dose = c(0.2, 1, 2.5, 4, 7, 20))
curves <- lapply(c("ns(dose, 4)", "ns(log(dose), df = 2)", "ns(dose, knots = c(2, 5))", "poly(dose, 3)", "poly(dose, 2, raw = TRUE)"), function(term) {
  fit <- lmer(paste("score ~", term, "+ (1 | patient)"), d)
  basis <- model.matrix(delete.response(terms(lm(paste("score ~", term), d))), new)
  list(term = term, basis = unname(basis[, -1]), fitted = unname(predict(fit, new, re.form = NA)),
       SE = unname(sqrt(diag(basis %*% as.matrix(vcov(fit)) %*% t(basis)))))
})
write_json(list(emmeans = means, dose = new$dose, curves = curves), "r.json", digits = I(10), auto_unbox = TRUE, dataframe = "columns")
