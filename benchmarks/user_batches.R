# The TMB side of user_batches.py: fit every series, with its Hessian.
#
#   Rscript user_batches.R DIR CORES counts|growth
#
# DIR holds the compiled template, x.csv and y.csv, with one series a row. The script writes
# DIR/tmb_nll.csv and prints the seconds spent fitting.
suppressMessages(library(TMB))
args <- commandArgs(trailingOnly = TRUE)
setwd(args[1])
dyn.load(dynlib("user_batches"))
x <- as.matrix(read.csv("x.csv", header = FALSE))
y <- as.matrix(read.csv("y.csv", header = FALSE))
is_counts <- args[3] == "counts"
start <- if (is_counts) list(b = rep(0, 4), log_scale = 0) else list(b = c(700, 0.3, 0), log_scale = 4)

fit <- function(i) {
  data <- list(is_counts = as.integer(is_counts), y = y[i, ], x = matrix(x[i, ], ncol(y), byrow = TRUE))
  obj <- MakeADFun(data, start, DLL = "user_batches", silent = TRUE)
  opt <- suppressWarnings(nlminb(obj$par, obj$fn, obj$gr))
  optimHess(opt$par, obj$fn, obj$gr)
  opt$objective
}

seconds <- system.time(
  nll <- unlist(parallel::mclapply(seq_len(nrow(y)), fit, mc.cores = as.integer(args[2])))
)[["elapsed"]]
write.table(nll, "tmb_nll.csv", row.names = FALSE, col.names = FALSE)
cat(seconds, "\n")
