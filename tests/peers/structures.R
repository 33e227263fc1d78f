# python ../peer_data.py | Rscript structures.R > structures.json
suppressMessages({library(nlme); library(jsonlite)})
d <- read.csv(file("stdin"))
d$u <- (2 * d$id + 3 * d$visit) %% 5
fits <- others <- list()

# Fit y ~ t by ML and REML. `to_ours` scales the errors of nlme's parameters to those of ours.
add <- function(ours, theirs, to_ours = function(fitted) 1) {
  for (method in c("ML", "REML")) {
    fit <- gls(y ~ t, d, theirs, method = method,
               control = glsControl(msTol = 1e-12, tolerance = 1e-10, .relStep = 1e-3))
    fitted <- fit$modelStruct$corStruct
    # Under ML, gls multiplies the variances of the mean by N / (N - p).
    undo <- if (method == "ML") (nrow(d) - 2) / nrow(d) else 1
    fits[[paste(ours, method)]] <<- list(
      correlation = ours, reml = method == "REML", loglik = c(logLik(fit)), mean = coef(fit),
      mean_se = sqrt(diag(vcov(fit)) * undo), sd = fit$sigma,
      structure = I(unname(coef(fitted, unconstrained = FALSE))),
      structure_se = I(unname(head(sqrt(diag(fit$apVar)), -1) * to_ours(fitted))))
  }
}

# nlme's first parameter is the logarithm of the range less the least distance.
of_range <- function(fitted) {
  values <- coef(fitted, unconstrained = FALSE)
  c(1 - attr(fitted, "minD") / values[1], 1)[seq_along(values)]
}
add("spherical(t)", corSpher(6, form = ~ t | id), of_range)
add("spherical(t, nugget=True)", corSpher(c(8, 0.1), form = ~ t | id, nugget = TRUE), of_range)
add("spherical(t, u, nugget=True)",
    corSpher(c(10, 0.1), form = ~ t + u | id, nugget = TRUE), of_range)
add("spherical(t, within=rater)", corSpher(6, form = ~ t | id / rater), of_range)

add("rational(t)", corRatio(form = ~ t | id))
add("rational(t, nugget=True)", corRatio(form = ~ t | id, nugget = TRUE))
add("rational(t, u, nugget=True)", corRatio(form = ~ t + u | id, nugget = TRUE))
add("rational(t, within=rater)", corRatio(form = ~ t | id / rater))

# nlme's parameters are twice the atanh of the partial autocorrelations. The visits have gaps.
halved <- function(fitted) 0.5
for (orders in list(c(1, 1), c(2, 0), c(3, 0), c(0, 1), c(0, 2))) {
  add(sprintf("arma(visit, %d, %d)", orders[1], orders[2]),
      corARMA(form = ~ visit | id, p = orders[1], q = orders[2]), halved)
}
# At higher mixed orders nlme fails on that response, so another takes its place.
set.seed(1)
series <- arima.sim(list(ar = c(1, -0.6), ma = 0.4), 7 * 40)
d$y <- others$cyclic <- round(series[7 * d$id + d$visit + 1], 3)
add("arma(visit, p=2, q=1)", corARMA(form = ~ visit | id, p = 2, q = 1), halved)
fits[["arma(visit, p=2, q=1) ML"]]$response <- fits[["arma(visit, p=2, q=1) REML"]]$response <- "cyclic"
# Where q > p > 0, corARMA's correlations are not those of its coefficients, so ARMAacf judges.
others$acf <- lapply(
  list(list(0.5, c(-0.3, -0.2)), list(c(1.2, -0.5), c(0.4, 0.3, -0.2)), list(c(0.5, 0.2, -0.3), 0.6)),
  function(x) list(phi = I(x[[1]]), theta = I(x[[2]]), rho = unname(ARMAacf(x[[1]], x[[2]], 40))))

figures <- c(list(nlme = format(packageVersion("nlme")), fits = fits), others)
cat(toJSON(figures, auto_unbox = TRUE, digits = 9), "\n")
