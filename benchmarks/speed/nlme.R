# The milk model, from a CSV on standard input. Prints the seconds that a second fit takes, then the fixed effects.
suppressMessages(library(nlme))
rows <- read.csv(file("stdin"))
fit <- function() {
  lme(protein ~ early + lupins + barley, rows, ~ 1 | cow, corExp(form = ~ week | cow, nugget = TRUE), method = "ML")
}
invisible(fit())
seconds <- system.time(found <- fit())[["elapsed"]]
cat(seconds, fixef(found))
