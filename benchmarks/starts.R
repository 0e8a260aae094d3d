# The TMB side of ram_beside_tmb.py: many random starts for each stock, on one tape.
#
#   Rscript starts.R DIR CORES STARTS
#
# DIR holds the compiled hmsm.cpp and cases.csv (case, regimes, ssb over its median, y). For each case the script
# writes DIR/CASE.csv, a row a start: the seconds so far, the nll and the parameters.
suppressMessages(library(TMB))
args <- commandArgs(trailingOnly = TRUE)
setwd(args[1])
dyn.load(dynlib("hmsm"))

search <- function(case) {
  set.seed(case$case[1])
  K <- case$regimes[1]
  draw <- function() {
    beta <- exp(runif(K, log(0.1), log(10)))
    levels <- lapply(beta, function(b) case$y + log1p(b * case$ssb))
    stay <- diag(2, K) + matrix(rnorm(K * K, sd = 0.5), K)
    list(
      alpha = mapply(quantile, levels, runif(K), names = FALSE),
      log_beta = log(beta), log_sigma = log(sapply(levels, sd) * runif(K, 0.05, 1)),
      initial_logit = rep(0, K - 1), transition_logit = stay[, -K, drop = FALSE] - stay[, K]
    )
  }
  starts <- replicate(as.integer(args[3]), unlist(draw()), simplify = FALSE)
  begun <- Sys.time()
  obj <- MakeADFun(list(y = case$y, ssb = case$ssb, sigma_floor = 0.01), draw(), DLL = "hmsm", silent = TRUE)
  ends <- sapply(starts, function(start) {
    opt <- try(suppressWarnings(nlminb(start, obj$fn, obj$gr, control = list(iter.max = 500, eval.max = 1000))), silent = TRUE)
    if (inherits(opt, "try-error")) opt <- list(objective = Inf, par = start)
    c(as.numeric(Sys.time() - begun, units = "secs"), opt$objective, opt$par)
  })
  write.table(t(ends), paste0(case$case[1], ".csv"), sep = ",", row.names = FALSE, col.names = FALSE)
}

cases <- read.csv("cases.csv")
invisible(parallel::mclapply(split(cases, cases$case), search, mc.cores = as.integer(args[2]), mc.preschedule = FALSE))
