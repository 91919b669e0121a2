# Fits by nlme::gls, and the covariance matrix that they give to the whole schedule.

# Each takes a correlation matrix to start from. The keys are those of models.py.
STRUCTURES <- list(
  unstructured = list(
    correlation = function(r) corSymm(r[lower.tri(r)], form = ~ position | id),
    variance_by_visit = TRUE
  ),
  arh1 = list(
    correlation = function(r) corAR1(r[2, 1], form = ~ position | id),
    variance_by_visit = TRUE
  ),
  ar1 = list(
    correlation = function(r) corAR1(r[2, 1], form = ~ position | id),
    variance_by_visit = FALSE
  )
)

# The fit, whose `is_short` says that gls ended below a point which it agrees is higher.
fit_model <- function(spec, data, tolerance) {
  formula <- as.formula(spec$formula)
  least_squares <- lm(formula, data)
  fit <- gls_from(residual_covariance(least_squares, data), formula, spec, data)
  # nlminb stops on a relative change that gls does not expose. A fresh start takes it further.
  fit <- gls_from(schedule_covariance(fit), formula, spec, data)
  list(
    gls = fit, lm = least_squares, loglik = c(logLik(fit)), covariance = schedule_covariance(fit),
    is_short = is_short(fit, formula, spec, data, tolerance)
  )
}

# A higher likelihood of ours may be a wrong one, so it excuses nothing until gls reproduces it.
is_short <- function(fit, formula, spec, data, tolerance) {
  claim <- spec$claim
  if (is.null(claim) || claim$loglik <= logLik(fit) + tolerance) {
    return(FALSE)
  }
  again <- try(gls_from(claim$covariance, formula, spec, data), silent = TRUE)
  !inherits(again, "try-error") && abs(logLik(again) - claim$loglik) <= tolerance
}

gls_from <- function(start, formula, spec, data) {
  structure <- STRUCTURES[[spec$structure]]
  weights <- NULL
  if (structure$variance_by_visit) {
    ratios <- sqrt(diag(start)[-1] / start[1, 1])
    weights <- varIdent(setNames(ratios, seq_along(ratios) + 1), form = ~ 1 | position)
  }
  fit <- do.call(gls, list(
    model = formula, data = data, correlation = structure$correlation(cov2cor(start)),
    weights = weights, method = if (spec$reml) "REML" else "ML",
    control = glsControl(maxIter = 200, msMaxIter = 1000, tolerance = 1e-10, apVar = FALSE)
  ))
  # clubSandwich looks for the data here.
  fit$data <- data
  fit
}

# Missed visits count as zeros, which keeps the matrix positive definite.
residual_covariance <- function(least_squares, data) {
  wide <- tapply(residuals(least_squares), data[c("id", "position")], sum, default = 0)
  crossprod(wide) / nrow(wide)
}

# The first subject has every visit.
schedule_covariance <- function(fit) {
  correlation <- corMatrix(fit$modelStruct$corStruct)[[1]]
  sd <- attr(fit$residuals, "std")[seq_len(nrow(correlation))]
  unname(correlation * outer(sd, sd))
}

design_at <- function(fit, rows) {
  terms <- delete.response(terms(fit$lm))
  model.matrix(terms, model.frame(terms, rows, xlev = fit$lm$xlevels))
}

coefficient_covariance <- function(fit, errors) {
  if (identical(errors, "sandwich")) {
    return(as.matrix(clubSandwich::vcovCR(fit$gls, type = "CR0")))
  }
  vcov(fit$gls)
}
