# A figure for each spelling in the tables of docs/from-r.md. R's own spellings are run as they
# stand. For mmrm, brms, SAS and Stata, the covariance that they mean is maximised by dense.R.
suppressMessages({library(lmerTest); library(nlme); library(emmeans); library(splines)})
source("dense.R")
d <- seeded("clinic")
out <- list()
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-11))
steps <- list(tolerance = 1e-10, msTol = 1e-12, msMaxIter = 500)

figures <- function(fit, reml = TRUE, table = coef(summary(fit))) {
  list(reml = reml, loglik = c(logLik(fit)), n_params = attr(logLik(fit), "df"),
       mean = table[, 1], se = table[, 2])
}
run <- function(template, spellings, ...) for (text in spellings) {
  out[[text]] <<- figures(eval(str2lang(sprintf(template, text))), ...)
}

# lme4 and nlme
run("lmer(y ~ arm + t + %s, d, control = tight)",
    c("(1 | id)", "(t | id)", "(t || id)", "(1 | site/id)"))
run("lmer(y ~ arm + t + (1 | id), d, %s, control = tight)", "weights = w")
run("lme(y ~ arm + t, d, %s, control = steps)",
    c("random = ~ t | id", "random = ~ 1 | id, corAR1(form = ~ visit | id)"))
run("gls(y ~ arm + t, d, %s, control = steps)", c(
  "corCompSymm(form = ~ 1 | id)", "corAR1(form = ~ visit | id)", "corCAR1(form = ~ t | id)",
  "corExp(form = ~ t + u | id, nugget = TRUE)", "corGaus(form = ~ t | id, nugget = TRUE)",
  "corSpher(form = ~ t | id, nugget = TRUE)",
  "corRatio(form = ~ t | id, nugget = TRUE)",
  "corARMA(form = ~ visit | id, p = 1, q = 1)",
  "corSymm(form = ~ visit | id)", "corSymm(form = ~ visit | id), varIdent(form = ~ 1 | visit)"))
run("gls(y ~ arm + t, d, weights = %s, control = steps)",
    c("varIdent(form = ~ 1 | arm)", "varExp(form = ~ t)", "varPower(form = ~ t)"))

# Terms of the mean. Two bases of one spline share only their likelihood.
run("lmer(y ~ arm + %s + (1 | id), d, REML = FALSE, control = tight)",
    c("ordered(visit)", "relevel(factor(rater), 2)", "ns(t, 3)"), reml = FALSE)
out[["ns(t, 3)"]][c("mean", "se")] <- NULL

# Other responses
out[["glm(family = binomial)"]] <- figures(glm(event ~ arm + t, binomial, d, epsilon = 1e-14), FALSE)
out[["glm(family = poisson)"]] <- figures(glm(count ~ arm + t, poisson, d, epsilon = 1e-14), FALSE)
fit <- MASS::polr(factor(grade) ~ arm + t, d, Hess = TRUE, control = list(reltol = 1e-15))
out$polr <- figures(fit, FALSE, coef(summary(fit))[1:2, ])
fit <- MASS::glm.nb(count ~ arm + t, d, epsilon = 1e-12, maxit = 100)
out$glm.nb <- figures(fit, FALSE)
out$glm.nb$se <- NULL # they take the dispersion as known
fit <- glmer(event ~ arm + t + (1 | id), d, binomial("probit"), nAGQ = 40, control = glmerControl(
  optimizer = "bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-10)))
out[['glmer(... + (1 | id), family = binomial("probit"))']] <- list(
  reml = FALSE, loglik = c(logLik(fit)), n_params = 4,
  mean = fixef(fit) / sqrt(1 + getME(fit, "theta")^2))

# Definitions. Each has the parameters of SAS's table of structures.
define <- function(spellings, start, sigma, cluster = "id") {
  found <- maximise(dense_model(y ~ arm + t, d, cluster, sigma, TRUE), start)
  for (text in spellings) out[[text]] <<- found[c("reml", "loglik", "n_params", "mean", "se")]
}
one <- function(r) diag(length(r$t))
cs <- function(p, r) p + (1 - p) * one(r)
ar <- function(p, r) p^gap(r$visit)
toep <- function(p, r) toeplitz(c(1, p))[r$visit, r$visit, drop = FALSE]
ante <- function(p, r) exp(-gap(cumsum(c(0, log(pmax(p, 0))))[r$visit]))
un <- function(p, r) symmetric(p)[r$visit, r$visit, drop = FALSE]
even <- function(f) function(p, r) p[1] * f(p[-1], r)
uneven <- function(f) function(p, r) tcrossprod(p[r$visit]) * f(p[-(1:4)], r)
by_arm <- function(f) function(p, r) f(matrix(p, ncol = 2)[, 1 + r$b[1]], r)
sds <- rep(1.8, 4)
free <- (diag(4) + 1.5)[lower.tri(diag(4), TRUE)]

define(c("RANDOM intercept / SUBJECT=id", "|| id:"), c(1, 1), function(p, r) p[1] + p[2] * one(r))
define(c("RANDOM intercept t / SUBJECT=id", "|| id: t"), c(1, 0.1, 1),
       function(p, r) p[1] + p[2] * tcrossprod(r$t) + p[3] * one(r))
define(c("RANDOM intercept t / SUBJECT=id TYPE=UN", "|| id: t, covariance(unstructured)"),
       c(1, 0, 0.1, 1),
       function(p, r) cbind(1, r$t) %*% symmetric(p[1:3]) %*% rbind(1, r$t) + p[4] * one(r))
define(c("RANDOM site id(site)", "|| site: || id:"), c(1, 1, 1),
       function(p, r) p[1] + p[2] * same(r$id) + p[3] * one(r), "site")
define(c("RANDOM rater / SUBJECT=id", "|| id: R.rater, covariance(identity)"), c(1, 1),
       function(p, r) p[1] * same(r$rater) + p[2] * one(r))
define(c("RANDOM rater / SUBJECT=id TYPE=CS", "|| id: R.rater, covariance(exchangeable)"),
       c(1, 1, 1), function(p, r) p[1] + p[2] * same(r$rater) + p[3] * one(r))
define(c("RANDOM intercept / SUBJECT=id GROUP=arm", "|| id: a b, noconstant"), c(1, 1, 1),
       function(p, r) p[1 + r$b[1]] + p[3] * one(r))
define(c("WEIGHT w"), c(1, 1), function(p, r) p[1] + p[2] * one(r) / r$w)

define(c("cs(visit | id)", "TYPE=CS", "residuals(exchangeable)"), c(3, 0.5), even(cs))
define(c("csh(visit | id)", "TYPE=CSH"), c(sds, 0.5), uneven(cs))
define(c("ar1(visit | id)", "TYPE=AR(1)", "residuals(ar 1, t(visit))"), c(3, 0.5), even(ar))
define(c("ar1h(visit | id)", "TYPE=ARH(1)"), c(sds, 0.5), uneven(ar))
define(c("toep(visit | id)", "TYPE=TOEP", "residuals(toeplitz, t(visit))"), c(3, rep(0.5, 3)), even(toep))
define("TYPE=TOEPH", c(sds, rep(0.5, 3)), uneven(toep))
define("ad(visit | id)", c(3, rep(0.5, 3)), even(ante))
define("TYPE=ANTE(1)", c(sds, rep(0.5, 3)), uneven(ante))
define(c("us(visit | id)", "TYPE=UN", "residuals(unstructured, t(visit))"), free, un)
define(c("us(visit | arm / id)", "TYPE=UN GROUP=arm", "residuals(unstructured, t(visit) by(arm))"),
       c(free, free), by_arm(un))
define(c("TYPE=AR(1) GROUP=arm", "residuals(ar 1, t(visit) by(arm))"), c(3, 0.5, 3, 0.5), by_arm(even(ar)))
define(c("sp_exp(t | id)", "TYPE=SP(POW)(t)", "residuals(exponential, t(t))"), c(3, 0.5),
       function(p, r) p[1] * p[2]^gap(r$t))
define("TYPE=AR(1) LOCAL", c(2, 0.7, 1), function(p, r) p[1] * ar(p[2], r) + p[3] * one(r))
define("TYPE=SP(EXP)(t u) LOCAL", c(2, 3, 1),
       function(p, r) p[1] * exp(-sqrt(gap(r$t)^2 + gap(r$u)^2) / p[2]) + p[3] * one(r))
define("TYPE=SP(GAU)(t) LOCAL", c(2, 3, 1),
       function(p, r) p[1] * exp(-gap(r$t)^2 / p[2]^2) + p[3] * one(r))
define(c("GROUP=arm", "residuals(independent, by(arm))"), c(3, 3), by_arm(function(p, r) p * one(r)))
define("sigma ~ t", c(0.5, 0), function(p, r) one(r) * exp(p[1] + p[2] * r$t)^2)
define("unstr(visit, id)", c(3, rep(0.5, 6)),
       even(function(p, r) un(c(1, p[1:3], 1, p[4:5], 1, p[6], 1), r)))

# Results
formula <- y ~ arm * factor(visit) + u
fit <- lmer(update(formula, ~ . + (1 | id)), d, control = tight)
small <- lmer(y ~ t + (1 | id), d, REML = FALSE, control = tight)
large <- lmer(y ~ t + arm + (1 | id), d, REML = FALSE, control = tight)
numbers <- function(table, columns) unname(as.matrix(as.data.frame(table)[, columns]))
dense <- dense_model(formula, d, "id", function(p, r) p[1] + p[2] * one(r), TRUE)
variances <- as.data.frame(lme4::VarCorr(fit))$vcov
emm_options(lmer.df = "satterthwaite", msg.interaction = FALSE)
visits <- emmeans(fit, ~visit)
set.seed(1)
results <- list(
  "summary(fit)" = numbers(coef(summary(fit)), 1:3),
  'vcov = "Kenward-Roger-Linear"' = numbers(small_sample(dense, variances), 2:1),
  'vcov = "Empirical"' = robust(dense, variances, "CR0"),
  'vcov = "Empirical-Bias-Reduced"' = robust(dense, variances, "CR2"),
  "VarCorr(fit)" = sqrt(variances),
  "ranef(fit)" = numbers(lme4::ranef(fit, condVar = TRUE), c("condval", "condsd")),
  'getVarCov(type = "marginal")' = unname(getVarCov(
    lme(formula, d, ~ 1 | id, control = steps), "1", type = "marginal")[[1]]),
  "predict(fit, new)" = predict(fit, data.frame(id = 1:2, arm = c("a", "b"), visit = 4, u = 0.5)),
  "anova(fit)" = numbers(anova(fit), c("F value", "NumDF", "DenDF")),
  "anova(small, large)" = c(numbers(anova(small, large)[2, ], c("Chisq", "Pr(>Chisq)"))),
  "confint(large)" = unname(confint(large, "beta_", quiet = TRUE)),
  'confint(large, "theta_")' = unname(confint(large, "theta_", quiet = TRUE)),
  "emmeans(fit, ~ arm | visit)" = numbers(emmeans(fit, ~ arm | visit), c("emmean", "SE", "df")),
  'pairs(adjust = "tukey")' = numbers(pairs(visits), c("estimate", "SE", "p.value")),
  'contrast("trt.vs.ctrl", adjust = "mvt")' =
    numbers(contrast(visits, "trt.vs.ctrl", adjust = "mvt"), c("estimate", "SE", "p.value"))
)
write_figures(c(out, results), "translations")
