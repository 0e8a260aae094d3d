# The R side of first_fit.py: one model by one package, twice, with standard errors.
#
#   Rscript first_fit.R DIR lme4|glmmTMB MODEL
#
# DIR holds the data. The script prints the first fit's CPU and wall seconds, the second's, and the
# nll. It prints nothing if the package is not installed.
args <- commandArgs(trailingOnly = TRUE)
if (!suppressWarnings(suppressMessages(require(args[2], character.only = TRUE)))) quit()
model <- args[3]
file <- if (model == "regression") "sleepstudy" else model
data <- read.csv(file.path(args[1], paste0(file, ".csv")), stringsAsFactors = TRUE)

herds <- cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)
subjects <- Reaction ~ Days + (Days | Subject)
fit <- switch(paste(args[2], model),
  "lme4 cbpp" = function() glmer(herds, data, binomial),
  "lme4 sleepstudy" = function() lmer(subjects, data, REML = TRUE),
  "glmmTMB cbpp" = function() glmmTMB(herds, data, binomial),
  "glmmTMB sleepstudy" = function() glmmTMB(subjects, data, REML = TRUE),
  "glmmTMB salamanders" = function() {
    glmmTMB(count ~ spp + mined + (1 | site), data, nbinom2, ziformula = ~ spp + mined)
  },
  "glmmTMB regression" = function() glmmTMB(Reaction ~ Days, data)
)

for (round in 1:2) {
  seconds <- system.time(vcov(fitted <- fit()))
  cat(seconds[["user.self"]] + seconds[["sys.self"]], seconds[["elapsed"]], "")
}
cat(-logLik(fitted), "\n")
