// Three panels with group effects for TMB. Walks and effects are centred, which keeps the Hessian
// sparse, and every density has all its constants.
#include <TMB.hpp>

// The log density of walks along the rows, each of which takes its first step from `start`.
template <class Type> Type walks(matrix<Type> x, vector<Type> start, Type sigma) {
  Type total = 0;
  for (int i = 0; i < x.rows(); i++)
    for (int t = 0; t < x.cols(); t++)
      total += dnorm(x(i, t), t ? x(i, t - 1) : start(i), sigma, true);
  return total;
}

template <class Type> Type objective_function<Type>::operator()() {
  DATA_STRING(model);
  PARAMETER_VECTOR(theta);
  PARAMETER_VECTOR(effect);
  PARAMETER_MATRIX(x);
  DATA_MATRIX(y);
  Type total = 0;
  vector<Type> zero(1);
  zero.setZero();
  if (model == "stores") {  // the last row of x is the common walk
    DATA_MATRIX(price);
    Type common_sigma = exp(theta(0)), own_sigma = exp(theta(1)), elasticity = theta(2);
    Type typical = theta(3), spread = exp(theta(4));
    int last = y.rows();
    total += dnorm(effect, typical, spread, true).sum();
    total += walks<Type>(x.topRows(last), effect, own_sigma);
    total += walks<Type>(x.bottomRows(1), zero, common_sigma);
    for (int i = 0; i < last; i++)
      for (int t = 0; t < y.cols(); t++)
        total += dpois(y(i, t), exp(x(last, t) + x(i, t) + elasticity * price(i, t)), true);
  } else if (model == "league") {  // all teams' attacks, and then their defences
    DATA_IMATRIX(games);
    Type sigma = exp(theta(0)), base = theta(1), edge = theta(2), spread = exp(theta(3));
    int teams = x.rows() / 2;
    total += dnorm(effect, Type(0), spread, true).sum() + walks(x, effect, sigma);
    for (int k = 0; k < y.rows(); k++) {
      int home = games(k, 0), away = games(k, 1), t = games(k, 2);
      total += dpois(y(k, 0), exp(base + edge + x(home, t) - x(teams + away, t)), true);
      total += dpois(y(k, 1), exp(base + x(away, t) - x(teams + home, t)), true);
    }
  } else {  // regions: a proper CAR field, and one walk whose start has a fixed prior
    DATA_SPARSE_MATRIX(neighbours);
    DATA_SPARSE_MATRIX(degree);
    Type link = invlogit(theta(0)), precision = exp(theta(1)), sigma = exp(theta(2));
    Eigen::SparseMatrix<Type> Q = precision * (degree - link * neighbours);
    total -= density::GMRF(Q)(effect);
    total += dnorm(x(0, 0), Type(0), Type(3), true);
    for (int t = 1; t < y.cols(); t++) total += dnorm(x(0, t), x(0, t - 1), sigma, true);
    for (int i = 0; i < y.rows(); i++)
      for (int t = 0; t < y.cols(); t++) total += dpois(y(i, t), exp(effect(i) + x(0, t)), true);
  }
  return -total;
}
