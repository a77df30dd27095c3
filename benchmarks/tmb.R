# Time TMB's Laplace value and gradient on van and then sp500, in a folder that holds tmb.cpp and
# the tables. Writes for each the seconds per call, then a value and gradient per point.
suppressMessages(library(TMB))
compile("tmb.cpp", "-O2")
dyn.load(dynlib("tmb"))
table <- function(name) as.matrix(read.csv(paste0(name, ".csv"), header = FALSE))
out <- NULL
for (name in c("van", "sp500")) {
  volatility <- name == "sp500"
  y <- drop(table(name))
  points <- table(paste0(name, "_points"))
  objective <- MakeADFun(
    list(volatility = as.integer(volatility), y = y, law = drop(table("law")), months = table("months")),
    list(theta = points[1, ], x = 0 * y, season = numeric(if (volatility) 0 else 11)),
    random = if (volatility) "x" else c("x", "season"), DLL = "tmb", silent = TRUE
  )
  both <- function(theta) c(-objective$fn(theta), -objective$gr(theta), if (!volatility) 0)
  answers <- t(apply(points, 1, both))
  seconds <- median(replicate(5, system.time(apply(points, 1, both))[["elapsed"]])) / nrow(points)
  out <- rbind(out, seconds, answers)
}
write.table(out, "out.csv", sep = ",", row.names = FALSE, col.names = FALSE)
