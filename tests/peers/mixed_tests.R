# Makes mixed_tests.json: anova and confint of lme4 and glmmTMB, and R² by its published formulas.
# From the folder tests:
#   python -c "import mixed_data; print(mixed_data.grouped(1, 40, 6).to_csv(index=False))" |
#     Rscript peers/mixed_tests.R
suppressMessages({library(lme4); library(glmmTMB)})
d <- read.csv(file("stdin"))
tight <- glmerControl("bobyqa", tolPwrss = 1e-11)
ratio <- function(small, large) {
  test <- anova(small, large)
  list(statistic = test$Chisq[2], df = diff(test[[1]]), bic = test$BIC[2])
}
tmb <- function(formula, family, ...) glmmTMB(formula, d, family, ...)
gaussian_ml <- function(formula) lmer(formula, d, REML = FALSE)
crossed <- gaussian_ml(y ~ x + (1 | id) + (1 | item))
counts <- glmmTMB(sparse_count ~ x + (1 | id), d, poisson, ziformula = ~1)
binary <- glmer(event ~ x + (1 | id), d, binomial, nAGQ = 25, control = tight)
tests <- list(
  intercept = ratio(tmb(count ~ x, poisson), tmb(count ~ x + (1 | id), poisson)),
  slope = ratio(tmb(count ~ x + (1 | id), poisson), tmb(count ~ x + (x | id), poisson)),
  dispersion = ratio(tmb(count ~ x + (1 | id), poisson), tmb(count ~ x + (1 | id), nbinom2)),
  extra_zeros = ratio(tmb(sparse_count ~ x + (1 | id), poisson), counts),
  zero_term = ratio(counts, tmb(sparse_count ~ x + (1 | id), poisson, ziformula = ~x)),
  hurdle_term = ratio(
    tmb(count ~ x, truncated_poisson, ziformula = ~1),
    tmb(count ~ x, truncated_poisson, ziformula = ~ 1 + (1 | id))
  ),
  crossed = ratio(gaussian_ml(y ~ x + (1 | item)), crossed),
  crossed_binomial = ratio(
    tmb(cbind(successes, 6 - successes) ~ x + (1 | id), binomial),
    tmb(cbind(successes, 6 - successes) ~ x + (1 | id) + (1 | item), binomial)
  ),
  fixed_term = ratio(update(binary, . ~ . - x), binary)
)
profiles <- list(
  crossed = unname(confint(crossed, quiet = TRUE)),
  binary = unname(confint(binary, quiet = TRUE)),
  counts = unname(confint(counts, method = "uniroot")[, 1:2])
)
# confint interpolates coarsely near an sd of zero, so that end comes from glmer's deviance itself.
deviance_at <- update(binary, devFunOnly = TRUE)
excess <- function(sd) {
  least <- optim(fixef(binary), function(beta) deviance_at(c(sd, beta)), method = "BFGS")$value
  least - deviance_at(c(getME(binary, "theta"), fixef(binary))) - qchisq(0.95, 1)
}
profiles$binary[1, 1] <- uniroot(excess, c(0.01, 0.5), tol = 1e-7)$root

# Nakagawa, Johnson and Schielzeth (2017), with Johnson's (2014) mean variance of random slopes.
r2 <- function(fit, residual) {
  fixed <- var(drop(model.matrix(fit) %*% fixef(fit)))
  x <- cbind(`(Intercept)` = 1, x = d$x)
  of_term <- function(b) mean(rowSums((x[, rownames(b), drop = FALSE] %*% b) * x[, rownames(b)]))
  random <- sum(sapply(VarCorr(fit), of_term))
  c(fixed, fixed + random) / (fixed + random + residual)
}
slopes <- lmer(y ~ x + (x | id), d)
probit <- update(binary, family = binomial("probit"))
rates <- glmer(count ~ x + (1 | id), d, poisson, nAGQ = 25, control = tight)
average <- mean(exp(predict(rates, re.form = NA) + VarCorr(rates)$id[1] / 2))
shares <- list(
  slopes = r2(slopes, sigma(slopes)^2), crossed = r2(crossed, sigma(crossed)^2),
  logit = r2(binary, pi^2 / 3), probit = r2(probit, 1), poisson = r2(rates, log1p(1 / average))
)
figures <- list(tests = tests, profiles = profiles, r2 = shares)
writeLines(jsonlite::toJSON(figures, digits = I(8), auto_unbox = TRUE), "peers/mixed_tests.json")
