# Times one R fit of a CSV file, and prints JSON. Arguments: the fit's name, and the file.
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2])
fits <- list(
  ar1 = function() logLik(nlme::gls(
    protein ~ Diet + Time, data, nlme::corAR1(form = ~ Time | Cow), method = "ML"
  )),
  unstructured = function() logLik(nlme::gls(
    distance ~ Sex * age, data, nlme::corSymm(form = ~ 1 | Subject),
    nlme::varIdent(form = ~ 1 | age), method = "ML"
  )),
  ordgee = function() geepack::ordgee(
    ordered(resp) ~ age * smoke, id = id, data = data, corstr = "exchangeable"
  )$alpha
)
fit <- fits[[arguments[1]]]
value <- fit()
seconds <- min(replicate(3, system.time(fit())[["elapsed"]]))
cat(sprintf('{"seconds": %.4f, "value": %.6f}\n', seconds, as.numeric(value)))
