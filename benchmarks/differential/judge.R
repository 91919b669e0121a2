# R's answers. Usage: Rscript judge.R <cases> <answers> <this folder> <log-likelihood tolerance>
# Both files have one JSON object on each line.

suppressPackageStartupMessages({
  library(nlme)
  library(emmeans)
  library(splines)
})
arguments <- commandArgs(trailingOnly = TRUE)
source(file.path(arguments[3], "fitting.R"))
source(file.path(arguments[3], "means.R"))

# Values, and the unit in which a difference from them is measured.
quantity <- function(value, unit = 1) list(value = I(c(unname(value))), unit = I(c(unname(unit))))

linear_answer <- function(case, rows, errors) {
  sd_from <- function(covariance) sqrt(rowSums((rows %*% covariance) * rows))
  # A difference that the design makes exactly 0 has no error to be measured in.
  unit <- pmax(sd_from(vcov(case$fit$gls)), 1e-6 * case$fit$gls$sigma)
  answer <- list(estimate = quantity(rows %*% coef(case$fit$gls), unit))
  if (case$fit$gls$method == "REML") {
    answer$sd <- quantity(sd_from(coefficient_covariance(case$fit, errors)), unit)
  }
  answer
}

test_answer <- function(statistic, df, unit) {
  list(
    statistic = quantity(statistic, unit), df = quantity(df),
    p_value = quantity(pchisq(statistic, df, lower.tail = FALSE))
  )
}

mean_at <- function(case, rows) c(design_at(case$fit, rows) %*% coef(case$fit$gls))

covariance_of <- function(case, rows, columns) {
  same_subject <- outer(rows$id, columns$id, "==")
  case$fit$covariance[rows$position, columns$position, drop = FALSE] * same_subject
}

METHODS <- list(
  loglik = function(case, query) list(loglik = quantity(case$fit$loglik)),
  covariance = function(case, query) {
    sd <- sqrt(diag(case$fit$covariance))
    list(covariance = quantity(case$fit$covariance, outer(sd, sd)))
  },
  marginal_means = function(case, query) linear_answer(case, mean_rows(case, query), query$errors),
  contrast = function(case, query) linear_answer(case, contrast_rows(case, query), query$errors),
  wald_test = function(case, query) {
    tested <- case$fit$lm$assign %in% query$terms
    value <- coef(case$fit$gls)[tested]
    covariance <- coefficient_covariance(case$fit, query$errors)[tested, tested]
    statistic <- sum(value * solve(covariance, value))
    test_answer(statistic, sum(tested), unit = max(statistic, 1))
  },
  lr_test = function(case, query) {
    sizes <- sapply(list(case$smaller, case$fit), function(fit) attr(logLik(fit$gls), "df"))
    test_answer(2 * (case$fit$loglik - case$smaller$loglik), diff(sizes), unit = 1)
  },
  predict = function(case, query) {
    new <- case$table[query$new, ]
    mean <- mean_at(case, new)
    covariance <- covariance_of(case, new, new)
    if (length(query$history)) {
      past <- case$table[query$history, ]
      gain <- covariance_of(case, new, past) %*% solve(covariance_of(case, past, past))
      mean <- mean + c(gain %*% (past$y - mean_at(case, past)))
      covariance <- covariance - gain %*% covariance_of(case, past, new)
    }
    sd <- sqrt(diag(covariance))
    list(
      mean = quantity(mean, sd), sd = quantity(sd, sd),
      lower = quantity(qnorm(0.025, mean, sd), sd), upper = quantity(qnorm(0.975, mean, sd), sd)
    )
  },
  log_density = function(case, query) {
    rows <- case$table[query$rows, ]
    parts <- sapply(split(rows, rows$id), function(own) {
      covariance <- covariance_of(case, own, own)
      distance <- mahalanobis(own$y, mean_at(case, own), covariance)
      c(distance = distance, volume = c(determinant(2 * pi * covariance)$modulus))
    })
    # An error in the covariance is multiplied by the distance.
    list(log_density = quantity(-colSums(parts) / 2, 1 + parts["distance", ]))
  }
)

judge <- function(spec, tolerance) {
  table <- as.data.frame(spec$columns)
  table[names(spec$levels)] <- Map(factor, table[names(spec$levels)], spec$levels)
  data <- table[table$seen, ]
  fits <- tryCatch(lapply(spec$fits, fit_model, data, tolerance), error = identity)
  if (inherits(fits, "error")) {
    return(list(status = "failed", message = conditionMessage(fits)))
  }
  for (i in seq_along(fits)) {
    if (fits[[i]]$is_short) {
      gap <- spec$fits[[i]]$claim$loglik - fits[[i]]$loglik
      return(list(status = "lower", message = sprintf("lower by %.2g", gap)))
    }
  }
  case <- list(
    table = table, data = data, follows = spec$follows,
    fit = fits[[1]], smaller = if (length(fits) > 1) fits[[2]]
  )
  answer <- function(query) {
    tryCatch(
      suppressMessages(METHODS[[query$method]](case, query)),
      error = function(error) list(error = conditionMessage(error))
    )
  }
  list(status = "fitted", answers = lapply(spec$queries, answer))
}

answers <- vapply(readLines(arguments[1]), function(line) {
  spec <- jsonlite::fromJSON(line, simplifyDataFrame = FALSE)
  verdict <- judge(spec, tolerance = as.numeric(arguments[4]))
  as.character(jsonlite::toJSON(verdict, auto_unbox = TRUE, digits = NA, na = "null"))
}, "", USE.NAMES = FALSE)
writeLines(answers, arguments[2])
