# Marginal means as rows of coefficients: one row for each combination of `by`, the last fastest.

mean_rows <- function(case, query) {
  by <- as.character(unlist(query$by))
  cells <- rev(expand.grid(rev(query$at[by]), stringsAsFactors = FALSE))
  if (query$weights == "counterfactual") {
    counterfactual_rows(case, query, cells)
  } else {
    grid_rows(case, query, cells)
  }
}

# The grid comes from the least-squares fit, which has the same design. Given a gls fit, emmeans
# takes its variance function for prior weights, and would not count rows in "proportional".
grid_rows <- function(case, query, cells) {
  following <- Map(reformulate, case$follows, names(case$follows))
  grid <- ref_grid(
    case$fit$lm,
    data = case$data, at = query$at, nesting = NULL,
    cov.reduce = if (length(following)) unname(following) else mean,
    # Factors arrive as factors. A covariate with two values is one that follows a factor.
    cov.keep = character(0)
  )
  if (ncol(cells) == 0) {
    return(emmeans(grid, "1", weights = query$weights)@linfct)
  }
  means <- emmeans(grid, names(cells), weights = query$weights)
  key <- function(table) do.call(paste, unname(table[names(cells)]))
  means@linfct[match(key(cells), key(means@grid)), , drop = FALSE]
}

counterfactual_rows <- function(case, query, cells) {
  data <- case$data
  share <- 1 / ave(data$y, data$id, FUN = length)
  one_cell <- function(i) {
    values <- query$at
    values[names(cells)] <- lapply(cells, `[`, i)
    rows <- data
    for (name in names(values)) rows[[name]][] <- values[[name]]
    for (name in names(case$follows)) {
      leader <- case$follows[[name]]
      rows[[name]] <- data[[name]][match(rows[[leader]], data[[leader]])]
    }
    colSums(share * design_at(case$fit, rows)) / sum(share)
  }
  do.call(rbind, lapply(seq_len(max(NROW(cells), 1)), one_cell))
}

contrast_rows <- function(case, query) {
  rows <- mean_rows(case, query)
  size <- length(query$at[[tail(query$by, 1)]])
  starts <- seq(0, nrow(rows) - 1, by = size)
  in_each_group <- function(levels) rows[c(outer(levels, starts, "+")), , drop = FALSE]
  in_each_group(query$plus) - in_each_group(query$minus)
}
