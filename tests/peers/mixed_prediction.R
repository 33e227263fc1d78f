# In the folder tests:
# python -c "import mixed_data; print(mixed_data.grouped(1, 20, 6).to_csv(index=False))" |
#   Rscript peers/mixed_prediction.R > peers/mixed_prediction.json
suppressMessages({library(lme4); library(glmmTMB); library(ordinal); library(jsonlite)})
d <- read.csv(file("stdin"))
# Two known pairs, a known subject with a new item, the reverse, and a row with neither.
new <- data.frame(id = c(2, 7, 7, 99, 98), item = c(0, 3, 50, 1, 51), x = c(0.5, -1, 0, 1, 2))
some <- 1:8
effects <- function(modes) {
  frame <- as.data.frame(modes)
  frame <- frame[frame$grp %in% 1:3, ]
  part <- if (is.null(frame$component)) "" else ifelse(frame$component == "zi", " in zero", "")
  data.frame(factor = frame$grpvar, level = as.integer(as.character(frame$grp)),
             term = paste0(gsub("[()]", "", frame$term), part), estimate = frame$condval,
             sd = frame$condsd)
}
of_lme4 <- function(model, fit) list(
  model = model, effects = effects(ranef(fit)), fitted = fitted(fit)[some],
  predict = predict(fit, new, type = "response", allow.new.levels = TRUE),
  typical = predict(fit, new, type = "response", re.form = NA))
# glmmTMB's sds of the effects include the error of the coefficients, so they are left out.
of_tmb <- function(model, fit) list(
  model = model, effects = effects(ranef(fit))[1:4], fitted = fitted(fit)[some],
  predict = predict(fit, new, type = "response", allow.new.levels = TRUE),
  typical = predict(fit, transform(new, id = 99, item = 99), type = "response",
                    allow.new.levels = TRUE),
  link = predict(fit, new[1:2, ], se.fit = TRUE))
tight <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-9))
crossed <- "y ~ x + (1 | id) + (1 | item)"
counts <- "count ~ x + (1 | id) + (1 | item)"
binary <- "event ~ x + (1 | id)"
slopes <- "count ~ x + (x | id)"
sparse <- "sparse_count ~ x + (1 | id)"
fits <- list(
  crossed = of_lme4(list(formula = crossed), lmer(crossed, d, REML = FALSE)),
  binary = of_lme4(list(formula = binary, family = "bernoulli"),
                   glmer(binary, d, binomial, tight, nAGQ = 25)),
  slopes = of_lme4(list(formula = slopes, family = "poisson", points = 1),
                   glmer(slopes, d, poisson, tight)),
  crossed_counts = of_tmb(list(formula = counts, family = "negbin"),
                          glmmTMB(as.formula(counts), d, nbinom2)),
  zeros = of_tmb(list(formula = sparse, family = "poisson", zero = "~ 1", points = 1),
                 glmmTMB(as.formula(sparse), d, poisson, ~ 1)),
  hurdle = of_tmb(list(formula = sparse, family = "poisson", hurdle = "~ x + (1 | id)", points = 1),
                  glmmTMB(as.formula(sparse), d, truncated_poisson, ~ x + (1 | id)))
)
fit <- clmm(factor(level) ~ x + (1 | id), transform(d, id = factor(id)), nAGQ = 15)
ordinal <- list(estimate = ranef(fit)$id[1:4, 1], sd = sqrt(condVar(fit)$id[1:4, 1]),
                chances = fitted(fit)[some])
cat(toJSON(list(new = new, fits = fits, ordinal = ordinal), digits = 7, auto_unbox = TRUE), "\n")
