# A figure for each spelling under "Generalised and crossed models" in docs/from-r.md, run as it
# stands. Run it as translations.R is run.
suppressMessages({library(lme4); library(glmmTMB); library(ordinal)})
source("dense.R")
d <- seeded("clinic")
d$count <- d$count * (seq_len(nrow(d)) %% 5 > 0)
d$amount <- exp(d$y / 2) * (d$count > 0)
d$grade <- factor(d$grade)
d$id <- factor(d$id)
d$item <- seq_len(nrow(d)) %% 15
responses <- c(binomial = "event", clmm = "grade", Gamma = "amount", lmer = "y", glm = "count")
out <- list()
for (text in c(
  "glmer((1 | id), family = binomial, nAGQ = 25)",
  "glmer((1 | id), family = poisson, nAGQ = 1)",
  "glmmTMB((1 | site/id), family = poisson)",
  "glmmTMB((u | id), family = poisson)",
  "glmmTMB((1 | id), family = nbinom2, dispformula = ~ arm)",
  "glmmTMB((1 | id), family = nbinom1)",
  "glmmTMB((1 | id), family = poisson, ziformula = ~ arm)",
  "glmmTMB((1 | id), family = truncated_poisson, ziformula = ~ arm)",
  'glmmTMB((1 | id), family = ziGamma("log"), ziformula = ~ 1)',
  "clmm((1 | id), nAGQ = 25)",
  "lmer((1 | id) + (1 | item), REML = FALSE)",
  "glmmTMB((1 | id) + (1 | item), family = poisson)"
)) {
  response <- responses[sapply(paste0("\\b(zi)?", names(responses)), grepl, text)][1]
  call <- sub("(", paste0("(data = d, formula = ", response, " ~ arm + t + "), text, fixed = TRUE)
  fit <- eval(parse(text = call))
  table <- coef(summary(fit))
  table <- if (is.list(table)) table$cond else table
  out[[text]] <- list(loglik = c(logLik(fit)), n_params = attr(logLik(fit), "df"),
                      mean = table[c("armb", "t"), 1], se = table[c("armb", "t"), 2])
}
write_figures(out, "mixed_translations")
