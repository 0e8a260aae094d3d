# The TMB side of tracks.py: one fit with its standard errors, from one start near the truth.
#
#   Rscript tracks.R DIR
#
# DIR holds the compiled template, tracks.csv, X.csv and Z.csv. The script prints the seconds spent
# taping and fitting, and the nll.
suppressMessages(library(TMB))
setwd(commandArgs(trailingOnly = TRUE)[1])
dyn.load(dynlib("tracks"))
data <- as.list(read.csv("tracks.csv"))
for (name in c("X", "Z")) data[[name]] <- as.matrix(read.csv(paste0(name, ".csv"), header = FALSE))
start <- list(
  log_mean = log(c(0.5, 2)), log_sd = log(c(0.5, 1)), direction = c(0, 0),
  log_concentration = log(c(0.5, 2)), logit_initial = 0, beta = matrix(c(-2, 0), 2, 2),
  smooth = matrix(0, ncol(data$Z), 2), effect = matrix(0, max(data$track) + 1, 2),
  log_sd_smooth = log(c(0.5, 0.5)), log_sd_effect = log(c(0.5, 0.5))
)
seconds <- system.time({
  obj <- MakeADFun(data, start, random = c("smooth", "effect"), DLL = "tracks", silent = TRUE)
  opt <- nlminb(obj$par, obj$fn, obj$gr)
  sdreport(obj)
})[["elapsed"]]
cat(seconds, format(opt$objective, digits = 12), "\n")
