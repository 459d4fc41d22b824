data {
  int<lower=1> N;
  int<lower=1> J;
  array[N] int<lower=1, upper=J> county;
  vector[N] storey;
  vector[J] uranium;
  vector[N] y;
}
parameters {
  vector[2] gamma;
  real mu_b;
  real<lower=0> sigma_a, sigma_b, sigma;
  vector[J] z_a, z_b;
}
transformed parameters {
  vector[J] a = gamma[1] + gamma[2] * uranium + sigma_a * z_a;
  vector[J] b = mu_b + sigma_b * z_b;
}
model {
  gamma ~ normal(0, 10);
  mu_b ~ normal(0, 10);
  [sigma_a, sigma_b, sigma] ~ exponential(1);
  z_a ~ std_normal();
  z_b ~ std_normal();
  y ~ normal(a[county] + b[county] .* storey, sigma);
}
