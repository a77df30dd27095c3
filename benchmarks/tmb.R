# Time TMB's Laplace value and gradient. Arguments: the model's name, and a folder that holds
# tmb.cpp and the tables. Writes the seconds per call, then a value and gradient per point.
suppressMessages(library(TMB))
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[2])
if (!file.exists(dynlib_file <- paste0("tmb", .Platform$dynlib.ext))) compile("tmb.cpp", "-O2")
dyn.load(dynlib_file)
table <- function(name) as.matrix(read.csv(paste0(name, ".csv"), header = FALSE))
volatility <- arguments[1] == "sp500"
y <- drop(table("y"))
points <- table("points")
objective <- MakeADFun(
  list(volatility = as.integer(volatility), y = y, law = drop(table("law")), months = table("months")),
  list(theta = points[1, ], x = 0 * y, season = numeric(if (volatility) 0 else 11)),
  random = if (volatility) "x" else c("x", "season"), DLL = "tmb", silent = TRUE
)
both <- function(theta) -c(objective$fn(theta), objective$gr(theta))
answers <- t(apply(points, 1, both))
seconds <- median(replicate(5, system.time(apply(points, 1, both))[["elapsed"]])) / nrow(points)
write.table(rbind(seconds, answers), "out.csv", sep = ",", row.names = FALSE, col.names = FALSE)
