# Rscript peer.R FOLDER MODEL TURNS: fit MODEL.cpp to the inputs that MODEL.R defines, with errors.
# Prints the nll, the seconds for taping, and the seconds for fitting with errors.
# Rscript peer.R FOLDER MODEL CORES FILE: fit each row of FILE. Prints each nll, then the seconds.
suppressMessages(library(TMB))
given <- commandArgs(TRUE)
setwd(given[1])
model <- given[2]
if (!file.exists(dynlib(model))) invisible(compile(paste0(model, ".cpp"), "-O2"))
dyn.load(dynlib(model))
source(paste0(model, ".R"))
random <- intersect(c("u", "v"), names(parameters))
now <- function() as.numeric(Sys.time())

one <- function(data) {
  begun <- now()
  objective <- MakeADFun(data, parameters, random = random, DLL = model, silent = TRUE)
  taped <- now()
  best <- nlminb(objective$par, objective$fn, objective$gr)
  sdreport(objective, best$par)
  c(best$objective, taped - begun, now() - taped)
}

if (length(given) > 3) {
  many <- as.matrix(read.csv(given[4], header = FALSE))
  begun <- now()
  fits <- parallel::mclapply(seq_len(nrow(many)), function(k) {
    tryCatch(suppressWarnings(one(list(Y = many[k, ]))[1]), error = function(e) Inf)
  }, mc.cores = as.integer(given[3]))
  cat(format(unlist(fits), digits = 12), now() - begun, "\n")
} else {
  # The first fit in a process also loads R's sparse matrices, so a later one is the one to time.
  for (turn in seq_len(as.integer(given[3]))) found <- one(data)
  cat(format(found, digits = 12), "\n")
}
