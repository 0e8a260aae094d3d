# glmmTMB's side of mixed_speed.py. Arguments: the job, its folder, and the number of cores.
suppressMessages({library(glmmTMB); library(parallel)})
arguments <- commandArgs(TRUE)
inside <- function(name) file.path(arguments[2], name)
timed <- function(code) {
  used <- system.time({code; Sys.sleep(0.2)})  # until the forks are reaped, and so counted
  c(used[["elapsed"]] - 0.2, sum(used[-3]))
}
if (arguments[1] == "sets") {
  d <- read.csv(inside("salamanders.csv"))
  counts <- read.csv(inside("counts.csv"))
  nll_of <- function(y) {
    d$count <- y
    formula <- count ~ spp + mined + (1 | site)
    suppressWarnings(glmmTMB(formula, d, nbinom2, ziformula = ~ spp + mined))$fit$objective
  }
  first <- timed(nll_of(d$count))
  each <- function(y) tryCatch(nll_of(y), error = function(e) NaN)
  all <- timed(nll <- unlist(mclapply(counts, each, mc.cores = as.integer(arguments[3]))))
  results <- c(first, all, nll)
} else {
  d <- read.csv(inside("crossed.csv"))
  all <- timed(fit <- glmmTMB(y ~ x + (1 | a) + (1 | b), d, nbinom2))
  results <- c(all, fit$fit$objective)
}
writeLines(sprintf("%.8f", results), inside("results.txt"))
