# The figures of tests/design/test_visits.py: Rscript tests/peers/visits.R > tests/peers/visits.json
library(nlme)
d <- as.data.frame(Orthodont)
number <- as.integer(substring(d$Subject, 2))
d$visit <- as.integer(factor(d$age))
d$w <- 1 + (number + 2 * d$visit) %% 3
d$v <- 1 / d$w
d <- d[(number + d$visit) %% 5 != 0, ]

unstructured <- gls(distance ~ Sex + age, d, corSymm(form = ~ visit | Subject),
  varComb(varIdent(form = ~ 1 | visit), varFixed(~v)),
  control = glsControl(tolerance = 1e-10, msTol = 1e-12, msMaxIter = 500))
mixed <- lme4::lmer(distance ~ Sex + age + (1 | Subject), d, weights = w,
  control = lme4::lmerControl(optimizer = "bobyqa"))
figures <- function(fit, beta) {
  list(loglik = c(logLik(fit)), age = beta[["age"]], se = sqrt(vcov(fit)["age", "age"]))
}
cat(jsonlite::toJSON(list(
  unstructured = figures(unstructured, coef(unstructured)),
  mixed = c(figures(mixed, lme4::fixef(mixed)), sigma = sigma(mixed),
    M01 = lme4::ranef(mixed)$Subject["M01", 1])
), auto_unbox = TRUE, digits = 10, pretty = TRUE), "\n", sep = "")
