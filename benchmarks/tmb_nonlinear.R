# Time TMB's Laplace value and gradient on the table y at some points, in a folder that holds those
# and tmb_nonlinear.cpp. Writes the seconds per call, then a value and gradient per point.
suppressMessages(library(TMB))
compile("tmb_nonlinear.cpp", "-O2")
dyn.load(dynlib("tmb_nonlinear"))
table <- function(name) as.matrix(read.csv(paste0(name, ".csv"), header = FALSE))
y <- table("y")
points <- table("points")
objective <- MakeADFun(
  list(y = y), list(theta = points[1, ], x = if (ncol(y) == 1) y else 0 * y),
  random = "x", DLL = "tmb_nonlinear", silent = TRUE
)
both <- function(theta) c(-objective$fn(theta), -objective$gr(theta))
answers <- t(apply(points, 1, both))
seconds <- median(replicate(5, system.time(apply(points, 1, both))[["elapsed"]])) / nrow(points)
write.table(rbind(seconds, answers), "out.csv", sep = ",", row.names = FALSE, col.names = FALSE)
