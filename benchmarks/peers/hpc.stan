// The HPC model under flat priors, in orthonormal bases. Like our kernel, it takes O(m^2) for a
// subject with m visits, and all the sines and cosines at once.
data {
  int subjects, visits, pairs, p, d, q;
  array[subjects] int sizes;
  vector[visits] y;
  matrix[visits, p] X;
  matrix[visits, d] Z;
  matrix[pairs, q] W;
}
parameters {
  vector[p] beta;
  vector[d] lambda;
  vector[q] gamma;
}
model {
  vector[visits] log_variance = Z * lambda;
  vector[pairs] angle = W * gamma;
  vector[pairs] sine = sin(angle);
  vector[pairs] cosine = cos(angle);
  vector[visits] e = (y - X * beta) .* exp(-0.5 * log_variance);
  int before = 0;
  int pair = 1;
  for (i in 1:subjects) {
    for (j in 2:sizes[i]) {
      real bracket = e[before + j];
      for (k in 1:(j - 1)) {
        bracket = (bracket - cosine[pair] * e[before + k]) / sine[pair];
        pair += 1;
      }
      e[before + j] = bracket;
    }
    before += sizes[i];
  }
  target += -0.5 * (dot_self(e) + sum(log_variance)) - sum(log(abs(sine)));
}
