# Writes mixed_means.json with emmeans 1.8.4, lmerTest, glmmTMB 1.1.5, ordinal and nlme; see ../mixed_trial.py.
suppressMessages({library(lmerTest); library(emmeans); library(glmmTMB); library(splines)})
d <- read.csv(file("stdin"), stringsAsFactors = TRUE)
d$arm <- factor(d$arm, c("placebo", "low", "high"))
d$smoker <- d$smoker == "True"
d$id <- factor(d$id)
emm_options(lmer.df = "satterthwaite", msg.interaction = FALSE, msg.nesting = FALSE)
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10), check.rankX = "silent.drop.cols")
linear <- function(f, rows = d) do.call(lmer, list(f, rows, control = tight))
columns <- function(e, ...) { s <- summary(e, by = NULL); unname(as.matrix(as.data.frame(s)[, c(attr(s, "estName"), "SE", ...)])) }
against <- function(e, ...) columns(contrast(e, "trt.vs.ctrl", adjust = "none"), ...)
tests <- function(fit, type) { s <- suppressMessages(anova(fit, type = type)); unname(as.matrix(s[, c("F value", "NumDF", "DenDF")])) }
out <- list()

both <- function(name, fit, ...) {
  e <- emmeans(fit, ~ arm | week, at = list(week = c(2, 12)), type = "response", ...)
  out[[name]] <<- list(
    link = columns(update(e, type = "link")), response = columns(e), ratios = against(e), differences = against(regrid(e)),
    slopes = columns(emtrends(fit, ~ arm, "week", ...))
  )
}
control <- glmerControl("bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-9))
both("glmer", glmer(event ~ arm * week + site + (1 | id), d, binomial, nAGQ = 25, control = control))
both("glmmTMB", glmmTMB(count ~ arm * week + site + (1 | id) + (1 | rater), d, poisson))
inflated <- glmmTMB(sparse ~ arm * week + site + (1 | id), d, poisson, ziformula = ~ arm + smoker)
both("inflated", inflated)
chi <- function(part) unname(as.matrix(car::Anova(inflated, component = part)[, 1:2]))
out$inflated$tests <- rbind(chi("cond")[4, ], chi("zi"))
ordered <- ordinal::clmm(factor(grade) ~ arm + base + (1 | id), data = d, nAGQ = 25)
out$clmm <- list(link = columns(emmeans(ordered, ~ arm)), response = columns(emmeans(ordered, ~ arm, mode = "mean.class")))

crossed <- linear(rated ~ base + site + arm * factor(week) + (1 | id) + (1 | rater))
e <- emmeans(crossed, ~ arm | week)
out$crossed <- list(means = columns(e, "df"), differences = against(e, "df"), tests = lapply(1:3, tests, fit = crossed))

curved <- linear(y ~ arm * poly(week, 2) + site * log(base) + arm:site + (1 | id))
slopes <- function(...) emtrends(curved, ..., delta.var = 1e-6)
out$trends <- list(
  plain = columns(slopes(~ arm, "week"), "df"), differences = against(slopes(~ arm, "week"), "df"),
  within = columns(slopes(~ arm | week, "week", at = list(week = c(3, 10))), "df"),
  overall = columns(slopes(~ 1, "base", weights = "proportional"), "df"),
  tests = tests(curved, 1)
)
growth <- nlme::lme(distance ~ Sex * age, nlme::Orthodont, ~ 1 | Subject)
out$nlme <- unname(as.matrix(anova(growth)[-1, c("F-value", "numDF", "denDF")]))

holed <- function(rows) {
  fit <- linear(y ~ base + site + arm * factor(week) + (1 | id), rows)
  e <- emmeans(fit, ~ arm | week)
  list(
    coefficients = unname(coef(summary(fit))[, 1:3]), criterion = c(logLik(fit)),
    cells = columns(e, "df"), differences = against(e, "df"), arms = columns(emmeans(fit, ~ arm), "df"),
    sites = against(emmeans(fit, ~ site), "df"), tests = lapply(1:3, tests, fit = fit)
  )
}
out$last_cell <- holed(subset(d, arm != "high" | week != 12))
out$first_cell <- holed(subset(d, arm != "placebo" | week != 2))
three <- linear(y ~ arm * site * smoker + arm * base + (1 | id), subset(d, (arm != "low" | site != "b") & (arm != "high" | site != "a" | !smoker)))
out$three <- lapply(1:3, tests, fit = three)
nested <- linear(y ~ arm + site / clinic + (1 | id))
m <- function(...) columns(emmeans(nested, ...), "df")
out$nested <- list(
  sites = m(~ site), arms = m(~ arm), clinics = m(~ clinic),
  differences = against(emmeans(nested, ~ site), "df"), sequential = tests(nested, 1)
)
json <- vapply(out, function(x) jsonlite::toJSON(x, digits = I(8), na = "null"), "")
writeLines(c("{", paste0('"', names(out), '": ', json, collapse = ",\n"), "}"), "mixed_means.json")
