# Fit models of tmb_effects.cpp by nlminb with sdreport, in a folder that holds it and the tables.
# The arguments are the number of timed runs, and the models. Each row that it writes opens with the
# model's index. The first has the log-likelihood and the median CPU seconds, and the others have an
# estimate and its sd: of each free parameter, and then of each effect given those.
suppressMessages(library(TMB))
compile("tmb_effects.cpp", "-O2")
dyn.load(dynlib("tmb_effects"))
arguments <- commandArgs(trailingOnly = TRUE)
out <- NULL
for (index in seq_along(arguments[-1])) {
  name <- arguments[index + 1]
  table <- function(x) as.matrix(read.csv(paste0(name, "_", x, ".csv"), header = FALSE))
  y <- table("y")
  data <- list(model = name, y = y)
  if (name == "stores") {
    data$price <- table("price")
    sizes <- c(nrow(y), dim(y) + c(1, 0))
  } else if (name == "league") {
    data$games <- table("games")
    sizes <- c(rep(2 * (max(data$games[, 1:2]) + 1), 2), max(data$games[, 3]) + 1)
  } else {
    W <- unname(table("neighbours"))
    sparse <- function(x) Matrix::sparseMatrix(row(x)[x != 0], col(x)[x != 0], x = x[x != 0])
    data <- c(data, neighbours = sparse(W), degree = sparse(diag(rowSums(W))))
    sizes <- c(nrow(y), 1, ncol(y))
  }
  theta <- table("theta")  # the start, and whether it is free
  start <- list(theta = theta[, 1], effect = numeric(sizes[1]), x = matrix(0, sizes[2], sizes[3]))
  free <- list(theta = factor(ifelse(theta[, 2] == 1, seq_len(nrow(theta)), NA)))
  seconds <- NULL
  for (run in 0:as.integer(arguments[1])) {  # run 0 loads what R loads lazily
    took <- system.time({
      objective <- MakeADFun(
        data, start, free, random = c("effect", "x"), DLL = "tmb_effects", silent = TRUE
      )
      top <- nlminb(objective$par, objective$fn, objective$gr)
      report <- sdreport(objective)
    })
    if (run) seconds <- c(seconds, took[["user.self"]] + took[["sys.self"]])
  }
  stopifnot(top$convergence == 0, report$pdHess)
  given <- summary(sdreport(objective, ignore.parm.uncertainty = TRUE), "random")
  first <- c(-top$objective, if (length(seconds)) median(seconds) else 0)
  rows <- rbind(first, summary(report, "fixed"), given[rownames(given) == "effect", ])
  out <- rbind(out, cbind(index - 1, rows))
}
write.table(out, "out.csv", sep = ",", row.names = FALSE, col.names = FALSE)
