# python ../portable_data.py clinic | Rscript subjects.R > subjects.json
suppressMessages({library(lme4); library(nlme); library(glmmTMB); library(jsonlite)})
d <- read.csv(file("stdin"))
d$y[seq(1, nrow(d), 11)] <- NA
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-11))
# Two known subjects, a new one in a known site, a new site, and a known subject in another site.
new <- data.frame(id = c(2, 7, 99, 98, 7), site = c(0, 1, 1, 50, 3), t = c(2.5, 5, 1, 3, 2),
                  u = 0.4, w = 2, visit = 5, rater = c("p", "q", "p", "q", "p"))
some <- 1:25

mixed <- function(formula, cluster = "id", weights = NULL) {
  d$weight <- if (is.null(weights)) 1 else d[[weights]]
  fit <- lmer(as.formula(formula), d, weights = weight, control = tight, na.action = na.exclude)
  list(model = c(list(formula = formula, cluster = cluster), weights = weights),
       predict = predict(fit, new, allow.new.levels = TRUE),
       fitted = fitted(fit)[some], residuals = residuals(fit)[some])
}
fits <- list(
  slope = mixed("y ~ t + (t | id)"),
  uncorrelated = mixed("y ~ t + (t || id)"),
  by_level = mixed("y ~ t + (0 + rater | id)"),
  nested = mixed("y ~ t + (1 | site/id)", "site"),
  separate = mixed("y ~ t + (1 | site) + (1 | id)", "site"),
  weighted = mixed("y ~ t + offset(u) + (1 | id)", weights = "w")
)
fit <- lme(y ~ t, d, ~ 1 | id, corAR1(form = ~ visit | id), varExp(form = ~ t),
           na.action = na.exclude, control = lmeControl(msTol = 1e-12, tolerance = 1e-10))
each <- predict(fit, new, level = 0:1)
fits$serial <- list(
  model = list(formula = "y ~ t + (1 | id)", cluster = "id", variance = "~ t",
               correlation = "~ ar1(visit)"),
  predict = ifelse(is.na(each$predict.id), each$predict.fixed, each$predict.id),
  fitted = c(fitted(fit))[some], residuals = c(residuals(fit))[some])

errors <- function(formula) {
  predict(glmmTMB(formula, d), new[1:4, ], se.fit = TRUE, allow.new.levels = TRUE)$se.fit
}
se <- list(slope = errors(y ~ t + (t | id)), nested = errors(y ~ t + (1 | site/id)))
versions <- sapply(c("lme4", "nlme", "glmmTMB"), function(p) format(packageVersion(p)))
cat(toJSON(list(versions = as.list(versions), new = new, fits = fits, se = se),
           auto_unbox = TRUE, digits = 7, na = "null"), "\n")
