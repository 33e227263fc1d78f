# Rscript mixed.R NAME FILE. Prints the package and its log-likelihood; then, for each line of input,
# fits again and prints the seconds.
arguments <- commandArgs(trailingOnly = TRUE)
d <- read.csv(arguments[2])
suppressMessages({library(lme4); library(nlme)})

trial <- function(correlation, weights = NULL) {
  gls(FEV1 ~ RACE + SEX + ARMCD * AVISIT, d, correlation, weights, na.action = na.omit)
}
by_visit <- varIdent(form = ~ 1 | AVISIT)
visits <- ~ VISITN | USUBJID
fits <- list(
  fev_ar1 = function() trial(corAR1(form = visits)),
  fev_ar1h = function() trial(corAR1(form = visits), by_visit),
  fev_toep = function() trial(corARMA(form = visits, p = 3)),
  fev_toeph = function() trial(corARMA(form = visits, p = 3), by_visit),
  fev_cs = function() trial(corCompSymm(form = ~ 1 | USUBJID)),
  fev_csh = function() trial(corCompSymm(form = ~ 1 | USUBJID), by_visit),
  fev_spatial = function() trial(corExp(form = ~ VISITN + VISITN2 | USUBJID)),
  classroom_nested = function() {
    lmer(mathgain ~ sex + minority + mathkind + ses + yearstea + mathprep + mathknow +
           (1 | schoolid / classid), d, REML = FALSE)
  },
  sleep_slope = function() lmer(y ~ t + (t | id), d),
  sleep_uncorrelated = function() lmer(y ~ t + (t || id), d),
  cd4_slope = function() lmer(y ~ t + (t | id), d),
  cd4_slope_serial = function() lme(y ~ t, d, ~ t | id, corCAR1(form = ~ t | id)),
  cd4_nugget = function() gls(y ~ t, d, corExp(form = ~ t | id, nugget = TRUE), varExp(form = ~ t)),
  cd4_gaussian = function() gls(y ~ t, d, corGaus(form = ~ t | id, nugget = TRUE))
)
if (!is.null(fit <- fits[[arguments[1]]])) {
  first <- suppressWarnings(fit())
  cat(if (isS4(first)) "lme4" else "nlme", format(c(logLik(first)), digits = 12), "\n")
  requests <- file("stdin", "r")
  while (length(readLines(requests, 1))) {
    began <- Sys.time()
    suppressWarnings(vcov(fit()))
    cat(difftime(Sys.time(), began, units = "secs"), "\n")
  }
}
