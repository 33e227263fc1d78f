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

figures <- c(list(nlme = format(packageVersion("nlme")), fits = fits), others)
cat(toJSON(figures, auto_unbox = TRUE, digits = 9), "\n")
