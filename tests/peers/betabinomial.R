# Makes betabinomial.json, by glmmTMB with independent rows. From the repository's root:
#   python tests/copula_data.py | Rscript tests/peers/betabinomial.R
suppressMessages(library(glmmTMB))
d <- read.csv(file("stdin"))
control <- glmmTMBControl(optCtrl = list(rel.tol = 1e-14, x.tol = 1e-12, iter.max = 1000))
entry <- function(formula, family, sign) {
  fit <- suppressWarnings(glmmTMB(formula, d, family, dispformula = ~x, control = control))
  list(
    link = family$link, loglik = -fit$fit$objective,
    estimate = unname(fit$fit$par * c(1, 1, 1, sign, sign)), se = unname(sqrt(diag(fit$sdr$cov.fixed)))
  )
}
d$m <- 3 * d$n
d$k <- round(d$m * d$share^2)
# glmmTMB models the log of the precision, which is minus our log-dispersion.
found <- lapply(c("logit", "cloglog"), function(link) entry(cbind(k, m - k) ~ x + arm, betabinomial(link), -1))
writeLines(jsonlite::toJSON(found, digits = I(9), auto_unbox = TRUE), "tests/peers/betabinomial.json")
