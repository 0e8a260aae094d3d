# One model by lme4, glmmTMB or mgcv, for formulas.py.
# Arguments: a folder for the results, code that gives the data, and code that fits them as `d`.
suppressMessages({library(lme4); library(glmmTMB); library(mgcv)})
arguments <- commandArgs(TRUE)
save <- function(table, name) write.csv(table, file.path(arguments[1], name), row.names = FALSE)
set.seed(1)
d <- eval(parse(text = arguments[2]))
fit <- eval(parse(text = arguments[3]))
save(d, "data.csv")
if (inherits(fit, "gam")) {
  link <- predict(fit, se.fit = TRUE, unconditional = TRUE)
  save(data.frame(estimate = link$fit, se = link$se.fit), "link.csv")
  curves <- predict(fit, type = "terms", se.fit = TRUE, unconditional = TRUE)
  last <- ncol(curves$fit)
  save(data.frame(estimate = curves$fit[, last], se = curves$se.fit[, last]), "curve.csv")
} else {
  table <- if (inherits(fit, "glmmTMB")) coef(summary(fit))$cond else coef(summary(fit))
  save(data.frame(estimate = table[, 1], se = table[, 2], nll = -c(logLik(fit))), "fixed.csv")
}
