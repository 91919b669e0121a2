# Writes a table with every class of column to each format, and what R reads back from each file
# to shown.json. Run it in this folder, in a UTF-8 locale. The tests need only its output.
suppressMessages({library(haven); library(bit64); library(data.table)})
Sys.setenv(TZ = "UTC")

clock <- c("2023-03-25 08:00:00", "2023-03-26 08:00:00.25", NA, "1959-12-31 23:59:59")
common <- tibble::tibble(
  real = c(0.1, -2.5e-30, NA, 123456789.125),
  whole = c(1L, NA, -3L, 2000000000L),
  flag = c(TRUE, FALSE, NA, TRUE),
  text = c("plain", "l\u00e9g\u00e8re", "\u5b89\u6170\u5242", "why? a\\b \"c\""),
  day = as.Date(c("2024-02-29", "1959-12-31", NA, "9999-12-31")),
  moment = as.POSIXct(clock, tz = "UTC")
)
coded <- tibble::tibble(
  arm = labelled(c(2, 1, NA, 3), c(Placebo = 1, Low = 2, High = 3)),
  partly = labelled(c(0, 5, 10, NA), c(none = 0, worst = 10)),
  group = factor(c("b", "a", NA, "b"), c("b", "a"))
)
hours <- tibble::tibble(hours = hms::hms(c(0, 115200.5, NA, -5400)))
tagged <- tibble::tibble(tagged = c(1, tagged_na("a"), NA, 4))
spss <- tibble::tibble(
  coded = labelled_spss(c(1.5, 999, -8, 2), c(refused = 999), na_values = 999, na_range = c(-9, -7)),
  sex = labelled(c("M", "F", "F", "M"), c(Male = "M", Female = "F")),
  site = labelled_spss(c("a", "?", "b", "a"), na_values = "?")
)

own <- as.data.frame(c(common, coded, hours, tagged, spss))
own$falling <- 4:1
own$huge <- as.numeric(3e9:(3e9 + 3))
own$sorted <- sort(c(3.5, 1, 2, 0))
own$spelled <- as.character(c(1L, NA, 100000L, -7L))
own$spelled_real <- as.character(c(0.1, NA, 1e5, 1 / 3))
own$latin <- iconv(c("caf\u00e9", NA, "", "na\u00efve"), "UTF-8", "latin1")
own$grade <- ordered(c("low", "high", NA, "mid"), c("low", "mid", "high"))
own$with_na <- addNA(factor(c("a", NA, "b", "a")))
own$big <- as.integer64(c("9007199254740993", NA, "0", "3000000000"))
own$local <- as.POSIXct(clock, tz = "Europe/Berlin")
own$broken <- as.POSIXlt(clock, tz = "America/New_York")
own$weeks <- as.difftime(c(0, 2, NA, 0.5), units = "weeks")
own$minutes <- as.difftime(c(90, -1, NA, 2000), units = "mins")
own$idate <- as.IDate(common$day)
own$itime <- as.ITime(c("08:00:00", "23:59:59", NA, "00:00:01"))
own$duration <- lubridate::dhours(c(1, 32, NA, 0.5))
own$period <- lubridate::days(c(1, 0, NA, 7)) + lubridate::minutes(5)
own$chron <- chron::dates(c("01/31/23", "02/01/23", NA, "12/31/99"))
own$as_is <- I(c(1, 2, NA, 4))
own$scaled <- scale(c(1, 2, NA, 6))
own$matrix <- cbind(a = 1:4, b = c(2L, NA, 6L, 8L))
own$inner <- data.frame(u = c(1.5, 2, 3, 4), v = letters[1:4])
own$complex <- c(1i, 2, NA, 3 - 1i)
own$bytes <- as.raw(c(0, 1, 16, 255))
own$list <- list(1, "a", NULL, 1:3)

# Each column as a kind and plain values. A matrix or an inner table gives several.
shown <- function(x, name) {
  one <- function(kind, values) setNames(list(list(kind = kind, values = I(values))), name)
  if (is.data.frame(x) || (is.matrix(x) && ncol(x) > 1)) {
    x <- as.data.frame(x)
    return(do.call(c, unname(Map(shown, x, paste(name, names(x), sep = ".")))))
  }
  if (is.labelled(x)) {
    x <- zap_missing(x)
    x <- if (all(na.omit(unclass(x)) %in% attr(x, "labels"))) as_factor(x) else zap_labels(x)
  }
  if (inherits(x, c("Date", "dates"))) one("moment", format(as.Date(x)))
  else if (inherits(x, "POSIXt")) one("moment", format(x + 1e-4, "%Y-%m-%d %H:%M:%OS3"))
  else if (inherits(x, "difftime")) one("seconds", as.numeric(x, units = "secs"))
  else if (inherits(x, c("ITime", "Duration", "Period"))) one("seconds", as.numeric(x))
  else if (is.factor(x)) one("text", ifelse(!is.na(x) & is.na(as.character(x)), "<NA>", as.character(x)))
  else if (is.character(x) || is.integer64(x)) one("text", enc2utf8(as.character(x)))
  else if (is.complex(x)) one("imaginary", ifelse(is.na(x), NA, Im(x)))
  else if (!is.list(x)) one("number", as.numeric(x))
}

expected <- list()
keep <- function(files, table) {
  columns <- do.call(c, unname(Map(shown, table, names(table))))
  expected[[length(expected) + 1]] <<- list(files = I(files), columns = columns)
}

saveRDS(own, "gzip.rds")
saveRDS(own, "bzip2.rds", compress = "bzip2")
saveRDS(own, "version2.rds", version = 2, compress = "xz")
saveRDS(own, "ascii.rds", ascii = TRUE, compress = TRUE)
saveRDS(own, "hexadecimal.rds", ascii = NA, compress = TRUE)
writeBin(memCompress(serialize(own, NULL, xdr = FALSE), "xz"), "native.rds")
local({
  compiled <- compiler::cmpfun(function(x, ...) if (x > 1) structure(quote(a + b), k = 1) else x)
  environment(compiled) <- globalenv()
  model <- lm(as.formula("y ~ x", globalenv()), data.frame(x = 1:3, y = c(1, 3, 2)))
  nested <- Reduce(function(inner, i) list(inner), 1:2000, list())
  beside <- list(sum, identity, sd, new.env(parent = baseenv()), data.table(a = 1), y ~ x)
  environment(beside[[6]]) <- as.environment("package:stats")
  suppressWarnings(save(compiled, model, nested, own, beside, file = "workspace.RData"))
})
forms <- c("gzip", "bzip2", "version2", "ascii", "hexadecimal", "native")
keep(c(paste0(forms, ".rds"), "workspace.RData"), readRDS("gzip.rds"))

for (version in c(8, 12, 13, 15)) {
  write_dta(c(common, coded, tagged) |> tibble::as_tibble(), sprintf("stata%d.dta", version), version)
}
keep(list.files(pattern = "dta$"), read_dta("stata15.dta"))

table <- tibble::as_tibble(c(common, coded, hours, spss))
write_sav(table, "spss.sav")
write_sav(table, "spss.zsav", compress = "zsav")
keep(c("spss.sav", "spss.zsav"), read_sav("spss.sav"))

table <- tibble::as_tibble(c(common, hours))
write_xpt(table, "sas5.xpt", version = 5)
write_xpt(table, "sas8.xpt", version = 8)
keep(c("sas5.xpt", "sas8.xpt"), read_xpt("sas8.xpt"))
write_sas(table, "sas.sas7bdat")
keep("sas.sas7bdat", read_sas("sas.sas7bdat"))

table <- as.data.frame(common)[-2, ]
table$moment[3] <- as.POSIXct("1999-12-31 23:59:59", tz = "UTC")
book <- openxlsx::createWorkbook(creator = "")
openxlsx::addWorksheet(book, "trial")
openxlsx::writeData(book, "trial", table)
openxlsx::saveWorkbook(book, "excel.xlsx", overwrite = TRUE)
keep("excel.xlsx", readxl::read_excel("excel.xlsx"))

negative <- data.frame(big = as.integer64(c(-1, 2)))
saveRDS(negative, "negative.rds")
keep("negative.rds", readRDS("negative.rds"))
saveRDS(negative, "lost.rds", ascii = TRUE, compress = TRUE)

jsonlite::write_json(expected, "shown.json", auto_unbox = TRUE, na = "null", digits = NA)
