# Makes crossed_errors.json. Run in this folder, with the project's python on the path, and the
# folder that holds penicillin.csv and words.csv: Rscript crossed_errors.R FOLDER
suppressMessages({library(lmerTest); library(pbkrtest)})
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12), check.conv.singular = "ignore")
code <- "import sys; sys.path.insert(0, '..'); import grouped_data; print(grouped_data.unbalanced().to_csv())"
simulated <- read.csv(text = system2("python", c("-c", shQuote(code)), stdout = TRUE))
real <- function(name) read.csv(file.path(commandArgs(TRUE)[1], name))

satterthwaite <- function(formula, reml) {
  table <- coef(summary(lmer(as.formula(formula), simulated, REML = reml, control = control)))
  list(formula = formula, reml = reml, se = unname(table[, 2]), df = unname(table[, 3]))
}
kenward_roger <- function(formula, data) {
  fit <- lme4::lmer(as.formula(formula), data, control = control)
  unit <- diag(length(fixef(fit)))
  adjusted <- vcovAdj(fit)
  list(
    formula = formula, se = sqrt(diag(as.matrix(adjusted))),
    df = apply(unit, 1, function(row) Lb_ddf(row, vcov(fit), adjusted))
  )
}
intercepts <- "y ~ x + arm + (1 | id) + (1 | item)"
at_zero <- "y ~ x + arm + (1 | id) + (1 | item) + (1 | f)"
figures <- list(
  satterthwaite = list(
    reml = satterthwaite(intercepts, TRUE), ml = satterthwaite(intercepts, FALSE),
    reml_at_zero = satterthwaite(at_zero, TRUE), ml_at_zero = satterthwaite(at_zero, FALSE)
  ),
  kenward_roger = list(
    simulated = kenward_roger(intercepts, simulated),
    penicillin = kenward_roger("diameter ~ 1 + (1 | plate) + (1 | sample)", real("penicillin.csv")),
    words = kenward_roger("rt ~ x + (x | subject) + (x | item)", real("words.csv"))
  )
)
jsonlite::write_json(figures, "crossed_errors.json", digits = 10, auto_unbox = TRUE, pretty = TRUE)
