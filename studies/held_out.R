# Held-out log densities under the best of nlme's models. Arguments: the CSV to read, with y, id,
# t and fold, and the CSV to write.
suppressMessages(library(nlme))
paths <- commandArgs(TRUE)
data <- read.csv(paths[1])
data$t <- c(scale(data$t))

fit <- function(spec, rows) {
  correlation <- if (spec$serial != "none") corExp(form = ~ t | id, nugget = spec$serial == "nugget")
  arguments <- list(
    as.formula(sprintf("y ~ poly(t, %d, raw = TRUE)", spec$degree)), rows,
    random = if (spec$slope) ~ t | id else ~ 1 | id, correlation = correlation,
    weights = if (spec$growing) varExp(form = ~t), method = "ML",
    control = lmeControl(opt = "optim", msMaxIter = 500, apVar = FALSE)
  )
  tryCatch(suppressWarnings(do.call(lme, arguments)), error = function(e) NULL)
}

best <- function(specs) {
  bic <- sapply(seq_len(nrow(specs)), function(i) {
    found <- fit(specs[i, ], data)
    if (is.null(found)) Inf else -2 * logLik(found) + attr(logLik(found), "df") * log(max(data$id))
  })
  specs[which.min(bic), ]
}

density <- function(found, spec, rows) {
  natural <- function(part) coef(found$modelStruct[[part]], unconstrained = FALSE)
  correlation <- diag(nrow(rows))
  if (spec$serial != "none") {
    serial <- c(natural("corStruct"), 0)
    correlation <- (1 - serial[2]) * exp(-abs(outer(rows$t, rows$t, "-")) / serial[1])
    diag(correlation) <- 1
  }
  sd <- found$sigma * exp(rows$t * if (spec$growing) natural("varStruct") else 0)
  z <- outer(rows$t, 0:spec$slope, "^")
  root <- chol(z %*% getVarCov(found) %*% t(z) + correlation * outer(sd, sd))
  residual <- rows$y - outer(rows$t, 0:spec$degree, "^") %*% fixef(found)
  sum(dnorm(backsolve(root, residual, transpose = TRUE), log = TRUE) - log(diag(root)))
}

options <- function(...) expand.grid(..., stringsAsFactors = FALSE)
degrees <- seq_len(min(5, length(unique(data$t)) - 1))
degree <- best(options(degree = degrees, slope = TRUE, serial = "none", growing = FALSE))$degree
spec <- best(options(
  degree = degree, slope = c(FALSE, TRUE), serial = c("none", "exponential", "nugget"),
  growing = c(FALSE, TRUE)
))
densities <- rep(NA, max(data$id))
for (fold in unique(data$fold)) {
  found <- fit(spec, data[data$fold != fold, ])
  if (is.null(found)) next
  for (id in unique(data$id[data$fold == fold])) {
    # A range without end leaves a singular matrix.
    densities[id] <- tryCatch(density(found, spec, data[data$id == id, ]), error = function(e) NA)
  }
}
write.csv(data.frame(density = densities), paths[2], row.names = FALSE, na = "")
