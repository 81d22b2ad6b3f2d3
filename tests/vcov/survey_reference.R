# Records survey_reference.json. From the project's root:
#   python tests/surveys.py | Rscript tests/vcov/survey_reference.R > tests/vcov/survey_reference.json
suppressMessages(library(survey))
d <- read.csv(file("stdin"))
plain <- svydesign(~school, strata = ~stratum, weights = ~weight, data = d)
finite <- svydesign(~school, strata = ~stratum, weights = ~weight, fpc = ~schools, data = d)
staged <- svydesign(~school + class + id, strata = ~stratum, weights = ~weight,
                    fpc = ~schools + classes + pupils, data = d, nest = TRUE)
lonely <- svydesign(~school, strata = ~lonely, weights = ~weight, data = d)
tracks <- data.frame(track = 0:2, Freq = 30000 - 9000 * 0:2)
given <- function(...) svrepdesign(data = d, weights = ~weight, repweights = "rep[0-9]+", ...)
designs <- list(
  rows = svydesign(~1, weights = ~weight, data = d),
  strata = svydesign(~1, strata = ~stratum, weights = ~weight, fpc = ~rate, data = d),
  clusters = plain,
  finite = finite,
  two_stages = svydesign(~school + class, strata = ~stratum, weights = ~weight,
                         fpc = ~schools + classes, data = d, nest = TRUE),
  three_stages = staged,
  subpop = subset(plain, part == 1),
  staged_subpop = subset(staged, part == 1),
  poststrata = postStratify(finite, ~track, tracks),
  poststrata_subpop = subset(postStratify(plain, ~track, tracks), female == 1),
  certainty = lonely, scaled = lonely, centered = lonely,
  jackknife = as.svrepdesign(finite, type = "JKn"),
  jackknife_mse = as.svrepdesign(plain, type = "JKn", mse = TRUE),
  jackknife_poststrata = postStratify(as.svrepdesign(plain, type = "JKn"), ~track, tracks),
  given_brr = given(type = "BRR"),
  given_fay = given(type = "Fay", rho = 0.3, mse = TRUE),
  given_jackknife = given(type = "JK1", scale = 11 / 12),
  given_multipliers = given(type = "JKn", scale = 1, rscales = 1:12 / 12),
  given_bootstrap = given(type = "bootstrap"),
  given_sdr = given(type = "successive-difference", mse = TRUE),
  given_subpop = subset(given(type = "BRR"), part == 1)
)
rules <- c(certainty = "certainty", scaled = "average", centered = "adjust")
tight <- glm.control(epsilon = 1e-14, maxit = 100)
exact <- list(reltol = 1e-16, maxit = 1000)
both <- function(fit) list(b = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))))
found <- list(version = as.character(packageVersion("survey")), total = sum(d$rep0 * d$y * d$pretest))
for (name in names(designs)) {
  options(survey.lonely.psu = if (name %in% names(rules)) rules[[name]] else "fail")
  design <- designs[[name]]
  logit <- svyglm(passed ~ pretest + hours, design, family = quasibinomial(), control = tight)
  # Once more from the optimum, because glm's information is that of the step before its last.
  optimum <- coef(logit)
  logit <- svyglm(passed ~ pretest + hours, design, family = quasibinomial(), start = optimum,
                  control = tight)
  ordered <- svyolr(factor(y) ~ pretest + hours, design, control = exact)
  if (inherits(design, "svyrep.design")) {
    # svyolr does not pass control= on to its replicates, which stop 0.3% short in their errors.
    start <- coef(ordered)
    ordered <- withReplicates(design, function(w, data) {
      fit <- suppressWarnings(MASS::polr(factor(y) ~ pretest + hours, cbind(data, w = w),
                                         weights = w, start = start, control = exact))
      c(fit$coefficients, fit$zeta)
    })
  }
  found[[name]] <- list(
    df = degf(design), logit = both(logit), ordered = both(ordered),
    linear = both(svyglm(pretest ~ y + hours, design)),
    wald = as.numeric(regTermTest(logit, ~pretest + hours, df = Inf)$chisq)
  )
}
found$probit <- both(svyolr(factor(y) ~ pretest + hours, staged, method = "probit", control = exact))
found$deff <- c(deff(svymean(~hours, plain, deff = "replace")), deff(svymean(~hours, finite, deff = TRUE)))
lines <- sapply(found, jsonlite::toJSON, auto_unbox = TRUE, digits = I(10))
cat("{\n", paste0('"', names(found), '": ', lines, collapse = ",\n"), "\n}\n", sep = "")
