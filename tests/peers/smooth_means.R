# Writes smooth_means.json with mgcv 1.8-41 and emmeans 1.8.4: python ../smooth_trial.py | Rscript smooth_means.R
suppressMessages({library(mgcv); library(emmeans)})
d <- read.csv(file("stdin"), stringsAsFactors = TRUE)
tight <- gam.control(newton = list(conv.tol = 1e-10))
fit <- gam(y ~ arm + g + x + s(t, by = arm, bs = "cr"), data = d, method = "REML", control = tight)
counts <- gam(count ~ arm + s(t, by = arm, bs = "cr"), poisson, d, method = "ML", control = tight)
at <- list(t = c(-1, 1, 4, 8))
figures <- function(table) {
  table <- as.data.frame(summary(table))
  unname(as.matrix(table[, which(names(table) == "SE") - 1:0]))
}
by_t <- emmeans(fit, ~ arm | t, at = at)
out <- list(
  arm_by_t = figures(by_t),
  contrasts = figures(contrast(by_t, "trt.vs.ctrl")),
  arm = figures(emmeans(fit, ~ arm)),
  g_over_arm_and_t = figures(emmeans(fit, ~ g, at = at)),
  proportional = figures(emmeans(fit, ~ t, at = at, weights = "proportional")),
  anova = unname(anova(fit)$pTerms.table[, c("F", "df")]),
  counts = figures(emmeans(counts, ~ arm | t, at = list(t = c(1, 4)), type = "response"))
)
json <- vapply(out, function(x) jsonlite::toJSON(x, digits = I(8)), "")
writeLines(c("{", paste0('"', names(out), '": ', json, collapse = ",\n"), "}"), "smooth_means.json")
