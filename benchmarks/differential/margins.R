# emmeans' ratios, margins and one-sided tests. Arguments: the cases and the answers, each a line of JSON.
suppressMessages(for (p in c("emmeans", "lmerTest", "jsonlite")) library(p, character.only = TRUE))

fit_model <- function(case, data) {
  formula <- as.formula(paste(case$response, "~ arm * t + site + x", if (case$is_mixed) "+ (1 | id)"))
  if (case$is_mixed) {
    control <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
    return(do.call(lmerTest::lmer, list(formula, data, control = control)))
  }
  if (case$family == "normal") {
    return(do.call(lm, list(formula, data)))
  }
  family <- c(bernoulli = "binomial", poisson = "poisson")[[case$family]]
  do.call(glm, list(formula, family, data, control = glm.control(epsilon = 1e-12)))
}

answer <- function(case) {
  data <- as.data.frame(case$columns)
  data[c("arm", "t", "site")] <- lapply(data[c("arm", "t", "site")], factor)
  grid <- ref_grid(fit_model(case, data), data = data, lmer.df = case$df)
  # On the response's scale, each row of the grid is transformed before the rows are averaged.
  is_regridded <- case$kind %in% c("ratio of means", "risk difference", "risk ratio", "rate ratio")
  means <- emmeans(if (is_regridded) regrid(grid, "response") else grid, ~ arm | t, weights = case$weights)
  if (is_regridded && case$ratio) means <- regrid(means, "log")
  count <- nlevels(data$arm)
  pairs <- if (case$pairwise) combn(count, 2) else rbind(1, 2:count)
  rows <- lapply(seq_len(ncol(pairs)), function(j) replace(numeric(count), pairs[, j], c(-1, 1)))
  contrasts <- contrast(means, setNames(rows, seq_along(rows)))
  adjust <- if (is.null(case$adjust)) "none" else c(holm = "holm", simultaneous = "mvt")[[case$adjust]]
  tests <- test(
    contrasts,
    by = NULL, adjust = adjust, null = if (case$ratio) log(case$null) else case$null,
    side = c("two-sided" = "=", greater = ">", less = "<")[[case$alternative]]
  )
  limits <- confint(contrasts, by = NULL, adjust = if (adjust == "holm") "bonferroni" else "none", type = "response")
  last <- ncol(limits)
  found <- list(estimate = limits[[last - 4]], sd = limits$SE, p_value = tests$p.value)
  if (case$family == "normal") found$df <- tests$df
  # R finds the multivariate t's quantile too roughly to judge ours.
  if (adjust != "mvt") found <- c(found, list(lower = limits[[last - 1]], upper = limits[[last]]))
  found
}

paths <- commandArgs(TRUE)
set.seed(1)
writeLines(vapply(readLines(paths[1]), function(line) {
  toJSON(suppressMessages(answer(fromJSON(line))), digits = NA)
}, ""), paths[2])
