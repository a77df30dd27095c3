// The models theta_logistic and joint_volatility for TMB, with the latent series as random effects.
#include <TMB.hpp>

template <class Type> Type objective_function<Type>::operator()() {
  DATA_MATRIX(y);
  PARAMETER_VECTOR(theta);
  PARAMETER_MATRIX(x);
  Type total = 0;
  if (y.cols() == 1) {
    Type r = exp(theta(0)), power = exp(theta(1)), sigma = exp(theta(3)), noise = exp(theta(4));
    total += dnorm(x(0, 0), Type(3), Type(100), true);
    for (int t = 1; t < y.rows(); t++) {
      Type last = x(t - 1, 0);
      total += dnorm(x(t, 0), last + r * (1 - exp(power * (last - theta(2)))), sigma, true);
    }
    for (int t = 0; t < y.rows(); t++) total += dnorm(y(t, 0), x(t, 0), noise, true);
  } else {
    matrix<Type> root(3, 3);
    root << 1, 0, 0, theta(9), 1, 0, theta(10), theta(11), 1;
    for (int i = 0; i < 3; i++) {
      Type phi = invlogit(theta(i)), sigma = exp(theta(3 + i));
      total += dnorm(x(0, i), Type(0), sigma / sqrt(1 - phi * phi), true);
      for (int t = 1; t < y.rows(); t++) total += dnorm(x(t, i), phi * x(t - 1, i), sigma, true);
      root.row(i) /= sqrt(root.row(i).squaredNorm());
    }
    for (int t = 0; t < y.rows(); t++) {
      vector<Type> white(3);
      for (int i = 0; i < 3; i++) {
        Type log_sd = (theta(6 + i) + x(t, i)) / 2, rest = y(t, i) * exp(-log_sd);
        for (int j = 0; j < i; j++) rest -= root(i, j) * white(j);
        white(i) = rest / root(i, i);
        total += dnorm(white(i), Type(0), Type(1), true) - log_sd - log(root(i, i));
      }
    }
  }
  return -total;
}
