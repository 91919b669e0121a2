# Times one R fit of a CSV file, and prints JSON. Arguments: the fit's name, and the file.
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2], stringsAsFactors = TRUE)
if (!is.null(data$USUBJID)) data$USUBJID <- factor(data$USUBJID)
fits <- list(
  ar1 = function() logLik(nlme::gls(
    protein ~ Diet + Time, data, nlme::corAR1(form = ~ Time | Cow), method = "ML"
  )),
  unstructured = function() logLik(nlme::gls(
    distance ~ Sex * age, data, nlme::corSymm(form = ~ 1 | Subject),
    nlme::varIdent(form = ~ 1 | age), method = "ML"
  )),
  bcva = function(...) logLik(mmrm::mmrm(
    BCVA_CHG ~ BCVA_BL + RACE + ARMCD * AVISIT + us(AVISIT | USUBJID), data, ...
  )),
  bcva_kr = function() fits$bcva(method = "Kenward-Roger", vcov = "Kenward-Roger-Linear"),
  fev = function() logLik(mmrm::mmrm(
    FEV1 ~ RACE + SEX + ARMCD * AVISIT + us(AVISIT | USUBJID), data
  )),
  slopes = function() logLik(lme4::lmer(y ~ time + arm + (time | id), data)),
  serial = function() logLik(nlme::lme(
    sqrt(cd4) ~ time + I(time^2) + I(time^3), data, ~ time | id,
    nlme::corExp(form = ~time, nugget = TRUE)
  )),
  jackknife = function() {
    data[c("PATIENT", "VISIT")] <- lapply(data[c("PATIENT", "VISIT")], factor)
    data$THERAPY <- relevel(data$THERAPY, "PLACEBO")
    data <- rbmi::expand_locf(
      data,
      PATIENT = levels(data$PATIENT), VISIT = levels(data$VISIT), vars = c("BASVAL", "THERAPY"),
      group = "PATIENT", order = c("PATIENT", "VISIT")
    )
    has_left <- ave(is.na(data$CHANGE), data$PATIENT, FUN = function(x) rev(cumprod(rev(x)))) == 1
    events <- data[has_left, c("PATIENT", "VISIT")]
    events <- cbind(events[!duplicated(events$PATIENT), ], strategy = "JR")
    with_terms <- function(terms) rbmi::set_vars("PATIENT", "VISIT", "CHANGE", "THERAPY", terms)
    refits <- rbmi::draws(
      data, events, with_terms(c("BASVAL*VISIT", "THERAPY*VISIT")),
      rbmi::method_condmean(type = "jackknife"),
      quiet = TRUE
    )
    imputed <- rbmi::impute(refits, c(DRUG = "PLACEBO", PLACEBO = "PLACEBO"))
    rbmi::pool(rbmi::analyse(imputed, vars = with_terms("BASVAL")))$pars$trt_7$se
  },
  ordgee = function() geepack::ordgee(
    ordered(resp) ~ age * smoke, id = id, data = data, corstr = "exchangeable"
  )$alpha
)
fit <- fits[[arguments[1]]]
value <- fit()
seconds <- min(replicate(3, system.time(fit())[["elapsed"]]))
cat(sprintf('{"seconds": %.4f, "value": %.6f}\n', seconds, as.numeric(value)))
