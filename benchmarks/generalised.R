# Rscript generalised.R FILE FIT. FIT is R code that fits the data `d`. Prints its last coefficient;
# then, for each line of input, fits again and prints the processor's seconds.
arguments <- commandArgs(trailingOnly = TRUE)
d <- read.csv(arguments[1])
suppressMessages({library(lme4); library(glmmTMB); library(ordinal)})
for (name in intersect(c("rating", "judge", "herd", "obs", "location", "brood", "subject", "id",
                         "comm", "mom"), names(d))) {
  if (name != "brood" || "location" %in% names(d)) d[[name]] <- factor(d[[name]])
}
fit <- function() suppressMessages(suppressWarnings(eval(parse(text = arguments[2]))))
first <- fit()
beta <- switch(class(first)[1], clmm = first$beta, glmmTMB = fixef(first)$cond, fixef(first))
cat(tail(beta, 1), "\n")
requests <- file("stdin", "r")
while (length(readLines(requests, 1))) {
  cat(sum(system.time(suppressWarnings(vcov(fit())), gcFirst = FALSE)[1:2]), "\n")
}
