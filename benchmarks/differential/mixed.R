# Fits of models with random effects, by lme4 if the errors are independent and otherwise by nlme.
# Arguments: the cases and the answers, each a line of JSON.
suppressMessages(for (p in c("nlme", "lmerTest", "clubSandwich", "jsonlite")) library(p, character.only = TRUE))

by_lme4 <- function(case, data) {
  control <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10, maxfun = 1e5), check.conv.singular = "ignore")
  # clubSandwich leaves an offset in the residuals, so take it from the response.
  fixed <- sub(" + offset(x)", "", case$fixed, fixed = TRUE)
  data$y <- data$y - data$x * (fixed != case$fixed)
  arguments <- list(as.formula(paste("y ~", fixed, "+", case$random)), data, case$reml, control)
  fit <- do.call(lmerTest::lmer, c(arguments, if (case$weighted) list(weights = data$w)))
  table <- coef(summary(fit))
  answer <- list(
    loglik = c(logLik(fit)), beta = table[, 1], stderr = table[, 2],
    conditional = unname(residuals(fit))
  )
  if (case$has_sites) {
    new <- later(data)
    offset <- new$x * (fixed != case$fixed)
    answer$known_site <- unname(predict(fit, new, re.form = ~ (1 | site))) + offset
    answer$known_subject <- unname(predict(fit, new)) + offset
  }
  # At a boundary lmerTest differentiates in a direction that has no curvature to speak of.
  if (!isSingular(fit, 1e-2)) answer$df <- table[, "df"]
  if (!case$weighted) answer <- c(answer, sandwich(as(fit, "lmerMod")))
  answer
}

by_nlme <- function(case, data) {
  kind <- list(exponential = corExp, gaussian = corGaus)[[case$covariance]]
  fit <- do.call(lme, list(
    as.formula(paste("y ~", case$fixed)), data,
    random = if (case$has_sites) list(site = ~1, id = ~1) else if (case$has_slope) ~ t | id else ~ 1 | id,
    correlation = kind(c(1.5, if (case$nugget) 0.3), form = ~t, nugget = case$nugget),
    weights = if (case$by_arm) varIdent(form = ~ 1 | arm), method = if (case$reml) "REML" else "ML",
    control = lmeControl(maxIter = 200, msMaxIter = 500, msMaxEval = 2000, apVar = FALSE)
  ))
  answer <- list(
    loglik = c(logLik(fit)), beta = fixef(fit), stderr = sqrt(diag(fit$varFix)),
    conditional = unname(c(residuals(fit)))
  )
  if (case$has_sites) answer$known_site <- unname(c(predict(fit, later(data), level = 1)))
  c(answer, sandwich(fit))
}

# Each subject's last row, one unit of time later.
later <- function(data) transform(data[!duplicated(data$id, fromLast = TRUE), ], t = t + 1)

sandwich <- function(fit) {
  table <- coef_test(fit, vcov = "CR2")
  list(CR2 = table$SE, CR2_df = table$df_Satt)
}

paths <- commandArgs(TRUE)
writeLines(vapply(readLines(paths[1]), function(line) {
  case <- fromJSON(line)
  by <- if (case$covariance == "independent") by_lme4 else by_nlme
  answer <- tryCatch(
    suppressMessages(suppressWarnings(by(case, as.data.frame(case$columns)))),
    error = function(e) list(error = conditionMessage(e))
  )
  toJSON(answer, digits = NA, auto_unbox = TRUE)
}, ""), paths[2])
