# Rscript catch_at_age.R FOLDER INPUTS ROWS CORES: fit catch_at_age.cpp to each row of observations,
# with errors. INPUTS defines the data and the start. Prints each nll, and then the seconds.
suppressMessages(library(TMB))
given <- commandArgs(TRUE)
setwd(given[1])
dyn.load(dynlib("catch_at_age"))
source(given[2])
rows <- as.matrix(read.csv(given[3], header = FALSE))
invisible(Matrix::Cholesky(Matrix::.symDiagonal(2)))  # loads R's sparse matrices

one <- function(k) {
  objective <- MakeADFun(c(list(y = rows[k, ]), data), parameters, random = c("log_n", "log_f"),
                         DLL = "catch_at_age", silent = TRUE)
  best <- nlminb(objective$par, objective$fn, objective$gr)
  sdreport(objective, best$par)
  best$objective
}

seconds <- system.time(fits <- parallel::mclapply(seq_len(nrow(rows)), function(k) {
  tryCatch(suppressWarnings(one(k)), error = function(e) Inf)
}, mc.cores = as.integer(given[4])))[["elapsed"]]
cat(format(unlist(fits), digits = 12), seconds, "\n")
