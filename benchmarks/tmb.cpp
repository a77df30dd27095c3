// The van and sp500 models for TMB, with the latent series as random effects.
#include <TMB.hpp>

template <class Type> Type objective_function<Type>::operator()() {
  DATA_INTEGER(volatility);
  DATA_VECTOR(y);
  DATA_VECTOR(law);
  DATA_MATRIX(months);
  PARAMETER_VECTOR(theta);
  PARAMETER_VECTOR(x);
  PARAMETER_VECTOR(season);
  Type total = 0;
  if (volatility) {
    Type mu = theta(0), phi = invlogit(theta(1)), sigma = exp(theta(2));
    total += dnorm(x(0), Type(0), sigma / sqrt(1 - phi * phi), true);
    for (int t = 1; t < y.size(); t++) total += dnorm(x(t), phi * x(t - 1), sigma, true);
    for (int t = 0; t < y.size(); t++) total += dnorm(y(t), Type(0), exp((mu + x(t)) / 2), true);
  } else {
    Type sigma = exp(theta(0)), effect = theta(1);
    total += dnorm(x(0), Type(0), Type(10), true) + dnorm(season, Type(0), Type(10), true).sum();
    for (int t = 1; t < y.size(); t++) total += dnorm(x(t), x(t - 1), sigma, true);
    vector<Type> pattern = months * season;
    for (int t = 0; t < y.size(); t++)
      total += dpois(y(t), exp(x(t) + pattern(t % 12) + effect * law(t)), true);
  }
  return -total;
}
