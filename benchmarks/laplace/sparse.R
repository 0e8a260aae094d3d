# Rscript sparse.R FOLDER: fit the compiled sparse.cpp to the inputs that inputs.R defines, with errors.
# Prints the nll, the seconds for taping, the seconds for fitting with errors, and the peak kB.
suppressMessages({library(TMB); library(Matrix)})
setwd(commandArgs(TRUE)[1])
dyn.load(dynlib("sparse"))
source("inputs.R")
now <- function() as.numeric(Sys.time())
begun <- now()
objective <- MakeADFun(data, parameters, random = "u", DLL = "sparse", silent = TRUE)
invisible(objective$fn())  # which tapes the Hessian, and analyses it
taped <- now()
best <- suppressWarnings(nlminb(objective$par, objective$fn, objective$gr))
invisible(sdreport(objective, best$par))
peak <- gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE))
cat(format(c(best$objective, taped - begun, now() - taped), digits = 12), peak, "\n")
