# Rscript league.R FOLDER. Makes a second league for league.py, from data that come with R.
suppressMessages({library(nlme); library(MASS)})
folder <- commandArgs(trailingOnly = TRUE)[1]
for (part in c("data/league", "reference")) dir.create(file.path(folder, part), FALSE, TRUE)

entry <- function(formula, y, id, t = NULL, g = NULL, x = NULL) {
  d <- data.frame(y = y, id = as.character(id))
  if (!is.null(t)) d$t <- 10 * (t - min(t)) / diff(range(t))
  if (!is.null(g)) d$g <- paste0("g", g)
  d$x <- x
  list(formula = formula, data = na.omit(d))
}
sets <- list(
  bdf = with(bdf, entry("y ~ g + x", langPOST, schoolNR, g = sex, x = IQ.verb)),
  co2 = with(CO2, entry("y ~ g * poly(t, 2)", uptake, Plant, log(conc), Type)),
  dialyzer = with(Dialyzer, entry("y ~ g * poly(t, 4)", rate, Subject, pressure, QB)),
  epil = with(epil, entry("y ~ g * t", sqrt(y), subject, period, trt)),
  igf = with(IGF, entry("y ~ x", conc, Lot, x = age)),
  indometh = with(Indometh, entry("y ~ poly(t, 3)", log(conc), Subject, time)),
  loblolly = with(Loblolly, entry("y ~ poly(t, 3)", height, Seed, age)),
  math = with(MathAchieve, entry("y ~ g + x", MathAch, School, g = Sex, x = SES)),
  milk = with(Milk, entry("y ~ g + poly(t, 3)", protein, Cow, Time, Diet)),
  orange = with(Orange, entry("y ~ poly(t, 2)", circumference, Tree, age)),
  ovary = with(Ovary, entry("y ~ poly(t, 4)", follicles, Mare, Time)),
  pbg = with(PBG, entry("y ~ g * poly(t, 2)", deltaBP, paste(Rabbit, Run), log(dose), Treatment)),
  sitka = with(Sitka, entry("y ~ g * poly(t, 2)", size, tree, Time, treat)),
  soybean = with(Soybean, entry("y ~ g * poly(t, 3)", log(weight), Plot, Time, Variety)),
  spruce = with(Spruce, entry("y ~ g + poly(t, 4)", logSize, Tree, days, plot)),
  theoph = with(subset(Theoph, Time > 0), entry("y ~ poly(t, 3)", log(conc), Subject, Time)),
  wafer = with(Wafer, entry("y ~ poly(t, 2)", current, paste(Wafer, Site), voltage))
)

textbook <- function(f, d, weights) {
  patient <- lmeControl(opt = "optim", maxIter = 200, msMaxIter = 200)
  mixed <- function(random, decay = NULL) {
    function() lme(f, d, random, decay, weights, method = "ML", control = patient)
  }
  serial <- function(decay) function() gls(f, d, decay, weights, method = "ML")
  if (is.null(d$t)) return(list(intercept = mixed(~ 1 | id), slope = mixed(~ x | id)))
  decay <- corCAR1(form = ~ t | id)
  list(
    intercept = mixed(~ 1 | id), slope = mixed(~ t | id), ar1 = serial(decay),
    ar1_nugget = serial(corExp(c(2, 0.2), ~ t | id, nugget = TRUE)),
    intercept_ar1 = mixed(~ 1 | id, decay), slope_ar1 = mixed(~ t | id, decay)
  )
}

league <- list()
for (name in names(sets)) {
  d <- sets[[name]]$data
  write.csv(d, file.path(folder, "data/league", paste0(name, ".csv")), row.names = FALSE)
  fits <- list()
  for (trend in c(FALSE, if (!is.null(d$t)) TRUE)) {
    models <- textbook(as.formula(sets[[name]]$formula), d, if (trend) varExp(form = ~t))
    for (model in names(models)) {
      fit <- try(suppressWarnings(models[[model]]()), silent = TRUE)
      if (inherits(fit, "try-error")) next
      fits[[paste0(model, if (trend) " varExp")]] <- list(loglik = c(logLik(fit)), aic = AIC(fit))
    }
  }
  league[[name]] <- list(formula = sets[[name]]$formula, fits = fits)
}
jsonlite::write_json(league, file.path(folder, "reference/league.json"), auto_unbox = TRUE, digits = 10)
