# Time KFAS or bssm. The arguments are a task, a model and a variant; the tables are in the working folder.
arguments <- commandArgs(trailingOnly = TRUE)
table <- function(name) drop(as.matrix(read.csv(paste0(name, ".csv"), header = FALSE)))
name <- arguments[2]
y <- table(name)
law <- table("law")
suppressMessages(library(if (startsWith(arguments[1], "kfas")) "KFAS" else "bssm", character.only = TRUE))

in_kfas <- function(theta) {
  SSModel(
    y ~ -1 + SSMtrend(1, Q = list(matrix(theta[1]^2)), P1 = matrix(100), P1inf = matrix(0)) +
      SSMseasonal(12, Q = matrix(0), P1 = diag(100, 11), P1inf = diag(0, 11)),
    u = exp(theta[2] * law), distribution = "poisson"
  )
}

# bssm has no Beta prior, so an autoregression's coefficient is uniform here.
in_bssm <- function(theta) {
  switch(name,
    van = bsm_ng(y,
      sd_level = halfnormal(theta[1], 0.1), sd_seasonal = 0, beta = normal(theta[2], 0, 1),
      xreg = law, period = 12, a1 = numeric(12), P1 = diag(100, 12), distribution = "poisson"
    ),
    sp500 = svm(y,
      mu = normal(theta[1], 0, 2), rho = uniform(theta[2], 0, 0.9999), sd_ar = halfnormal(theta[3], 0.5)
    ),
    influenza = ar1_ng(y,
      mu = normal(theta[1], 0, 2), rho = uniform(theta[2], 0, 0.9999),
      sigma = halfnormal(theta[3], 0.5), distribution = "poisson"
    ),
    campylobacter = bsm_ng(y,
      sd_level = halfnormal(theta[1], 0.5), phi = halfnormal(theta[2], 100), a1 = 0,
      P1 = matrix(100), distribution = "negative binomial"
    )
  )
}

# Each row is the seconds that one call took, and then what it returned.
over_seeds <- function(count, f) {
  seconds <- system.time(values <- do.call(rbind, lapply(seq_len(count), f)))[["elapsed"]]
  cbind(seconds / count, values)
}

theta <- table("theta")
out <- switch(arguments[1],
  kfas_likelihood = {
    model <- in_kfas(theta)
    over_seeds(100, function(i) logLik(model, nsim = 64, antithetics = FALSE, seed = i))
  },
  bssm_likelihood = {
    model <- in_bssm(theta)
    over_seeds(100, function(i) logLik(model, particles = 64, method = arguments[3], seed = i))
  },
  kfas_fit = over_seeds(8, function(i) {
    update <- function(x, model) {
      model$Q[1, 1, 1] <- exp(2 * x[1])
      model$u[] <- exp(x[2] * law)
      model
    }
    model <- in_kfas(theta)
    x <- fitSSM(model, c(log(theta[1]), theta[2]), update, method = "BFGS")$optim.out$par
    x <- fitSSM(model, x, update, method = "BFGS", nsim = 64, antithetics = FALSE, seed = i)$optim.out$par
    c(exp(x[1]), x[2])
  }),
  # Rows of the seconds, a draw's count, its weight and its values. The pilot run is not timed.
  bssm_sample = {
    model <- in_bssm(theta)
    pilot <- run_mcmc(model, iter = 2000, burnin = 1900, mcmc_type = "approx", output_type = "theta", seed = 1, verbose = FALSE)
    seconds <- system.time(
      run <- run_mcmc(model, iter = 4400, burnin = 400, S = pilot$S, particles = 10, mcmc_type = "is2", seed = 2, verbose = FALSE)
    )[["elapsed"]]
    cbind(seconds, run$counts, run$weights, run$theta)
  }
)
write.table(out, "out.csv", sep = ",", row.names = FALSE, col.names = FALSE)
