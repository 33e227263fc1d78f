# Writes transforms.json with emmeans 1.8.4 and lmerTest: python ../means_data.py | Rscript transforms.R
suppressMessages({library(lmerTest); library(emmeans)})
d <- read.csv(file("stdin"))
d$arm <- factor(d$arm, c("placebo", "low", "high"))
emm_options(lmer.df = "satterthwaite")
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
d$p <- d$y / 40
standard <- list(linkfun = function(y) (y - mean(d$y)) / sd(d$y), linkinv = function(z) mean(d$y) + sd(d$y) * z,
                 mu.eta = function(z) sd(d$y) + 0 * z, name = "scale")
cases <- list(
  "log(1 + y)" = make.tran("genlog", 1),
  "log(y, 10)" = make.tran("genlog", c(0, 10)),
  "sqrt(y + 3/8)" = make.tran("boxcox", c(0.5, -3 / 8)),  # which is linear in that root
  "1/y" = make.link("inverse"),
  "I((y^0.3 - 1) / 0.3)" = make.tran("boxcox", 0.3),
  "asin(sqrt(p))" = make.tran("asin.sqrt"),
  "log(p / (1 - p))" = make.link("logit"),
  "scale(y)" = standard
)
out <- lapply(names(cases), function(name) {
  tran <- cases[[name]]
  d$z <- tran$linkfun(if (grepl("\\(p", name)) d$p else d$y)
  fit <- lmer(z ~ arm + site + (1 | id), d, control = tight)
  e <- emmeans(update(ref_grid(fit, data = d), tran = tran), ~ arm)
  means <- as.matrix(as.data.frame(summary(e, type = "response"))[, -1])
  differences <- summary(contrast(regrid(e), "trt.vs.ctrl"))
  list(means = unname(means), differences = unname(as.matrix(differences[, c("estimate", "SE")])))
})
json <- vapply(out, function(x) jsonlite::toJSON(x, digits = I(8)), "")
writeLines(c("{", paste0('"', names(cases), '": ', json, collapse = ",\n"), "}"), "transforms.json")
