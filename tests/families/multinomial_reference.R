# Records multinomial_reference.json. From the project's root:
#   python tests/surveys.py | Rscript tests/families/multinomial_reference.R > tests/families/multinomial_reference.json
suppressMessages({library(survey); library(nnet); library(emmeans)})
d <- read.csv(file("stdin"))
d$outcome <- factor(d$track)
d$band <- factor(pmin(d$y, 2))
fit_with <- function(w, data, formula = outcome ~ pretest + female) {
  data$w <- w / mean(w)
  environment(formula) <- environment()
  multinom(formula, data, weights = w, reltol = 1e-16, maxit = 1000, trace = FALSE, Hess = TRUE)
}
flat <- function(w, data) c(t(coef(fit_with(w, data))))
linearized <- function(design) {
  w <- weights(design)
  fit <- fit_with(w, design$variables)
  x <- model.matrix(~ pretest + female, design$variables)
  residual <- class.ind(design$variables$outcome) - fitted(fit)
  influence <- cbind(x * residual[, 2], x * residual[, 3]) %*% vcov(fit) / mean(w)
  list(b = c(t(coef(fit))), se = unname(SE(svytotal(influence, design))))
}
replicated <- function(design) {
  found <- withReplicates(design, flat)
  list(b = unname(coef(found)), se = unname(SE(found)))
}
plain <- svydesign(~school, strata = ~stratum, weights = ~weight, data = d)
finite <- svydesign(~school, strata = ~stratum, weights = ~weight, fpc = ~schools, data = d)
staged <- svydesign(~school + class + id, strata = ~stratum, weights = ~weight,
                    fpc = ~schools + classes + pupils, data = d, nest = TRUE)
tracks <- data.frame(track = 0:2, Freq = 30000 - 9000 * 0:2)
found <- list(
  versions = sapply(c("survey", "nnet", "emmeans"), function(x) paste(x, packageVersion(x))),
  subpop = linearized(subset(staged, hours > 3)),
  poststrata = linearized(postStratify(finite, ~track, tracks)),
  jackknife = replicated(as.svrepdesign(finite, type = "JKn")),
  fay = replicated(svrepdesign(data = d, weights = ~weight, repweights = "rep[0-9]+",
                               type = "Fay", rho = 0.3, mse = TRUE)),
  cluster_jackknife = replicated(as.svrepdesign(svydesign(~school, weights = ~1, data = d), "JK1"))
)
fit <- multinom(outcome ~ pretest + band, d, reltol = 1e-16, maxit = 1000, trace = FALSE, Hess = TRUE)
means <- emmeans(fit, ~ band | outcome, mode = "prob", df = Inf)
columns <- function(table) list(estimate = table[[3]], std_error = table$SE, p_value = table$p.value)
found$means <- columns(summary(means))[1:2]
found$pairs <- columns(summary(contrast(means, "revpairwise", adjust = "tukey")))
found$ratios <- columns(summary(contrast(regrid(means, "log"), "trt.vs.ctrl", adjust = "none"),
                                type = "response"))
lines <- sapply(found, jsonlite::toJSON, auto_unbox = TRUE, digits = I(10))
cat("{\n", paste0('"', names(found), '": ', lines, collapse = ",\n"), "\n}\n", sep = "")
