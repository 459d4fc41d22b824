# Writes the files beside it: Rscript write.R. It needs posterior and coda.
# They hold 2 chains of 6 draws. Draw i of chain c has mu = 10 c + i, theta[1] = mu + 0.25 and theta[2] = mu + 0.5.
library(posterior)
library(coda)

mu <- c(11:16, 21:26) + 0
table <- cbind(mu = mu, "theta[1]" = mu + 0.25, "theta[2]" = mu + 0.5, lp__ = -mu)
chains <- list(table[1:6, ], table[7:12, ])
cube <- array(table, c(6, 2, 4), list(NULL, NULL, colnames(table)))
draws <- as_draws_df(cube)

saveRDS(draws, "draws_df.rds")
saveRDS(as_draws_array(draws), "draws_array.rds", compress = "bzip2")
saveRDS(as_draws_matrix(draws), "draws_matrix.rds", compress = "xz")
saveRDS(as_draws_list(draws), "draws_list.rds", compress = FALSE)
saveRDS(as_draws_rvars(draws), "draws_rvars.rds")
saveRDS(mcmc.list(lapply(chains, mcmc)), "mcmc_list.rds", version = 2)
saveRDS(chains, "matrices.rds", ascii = TRUE)
saveRDS(cube, "array.rds")
saveRDS(data.frame(table, chain = factor(rep(c("a", "b"), each = 6))), "data_frame.rds")
saveRDS(mcmc(table), "mcmc.rds")
saveRDS(list(mu = array(mu), theta = unname(table[, 2:3]), lp__ = array(-mu)), "extract.rds")
saveRDS(weight_draws(draws, mu), "weighted.rds")
saveRDS(data.frame(mu = c(1L, NA), site = factor(c("x", "y")), day = as.Date("2020-01-01")), "untidy.rds")

samples <- list(chain1 = chains[[1]], chain2 = chains[[2]])
saveRDS(list(samples = samples, summary = list(all.chains = t(table[1:5, ]))), "nimble.rds")
seed <- 1
helper <- compiler::cmpfun(function(x) stop("never run"))
save(samples, seed, helper, file = "workspace.rda")
save(samples, draws, file = "two_objects.rda")
save(samples, table, file = "two_tables.rda")

saveRDS(unname(aperm(cube, c(3, 1, 2))), "unnamed_array.rds")
saveRDS(structure(list(fit = as.raw(1)), class = "brmsfit"), "brmsfit.rds")
saveRDS(list(as.raw(1)), "raw.rds")
saveRDS(structure(list(coefficients = c(a = 1, b = 2)), class = "lm"), "lm.rds")
