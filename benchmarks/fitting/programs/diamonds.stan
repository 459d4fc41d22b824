data {
  int<lower=1> N;
  int<lower=1> K;
  matrix[N, K] X;
  vector[N] y;
}
transformed data {
  row_vector[K] means = rep_row_vector(1.0 / N, N) * X;
  matrix[N, K] centred = X - rep_matrix(means, N);
}
parameters {
  vector[K] b;
  real Intercept;
  real<lower=0> sigma;
}
model {
  b ~ std_normal();
  Intercept ~ student_t(3, 8, 10);
  sigma ~ student_t(3, 0, 10);
  y ~ normal_id_glm(centred, Intercept, b, sigma);
}
generated quantities {
  real b_Intercept = Intercept - means * b;
}
