# Fits a brms model to four parts of a data set, and combines the four posteriors with raybary.
# Run `Rscript combine.R`, with the raybary command on the PATH. The files go into results/brms.

library(brms)

folder <- "results/brms"
dir.create(folder, recursive = TRUE, showWarnings = FALSE)

raybary <- function(...) {
  if (system2("raybary", shQuote(c(...))) != 0) stop("raybary failed. Its message is above.")
}

students <- as.data.frame(nlme::MathAchieve)
set.seed(1)
parts <- split(students, sample(rep_len(1:4, nrow(students))))

# brms would take its default priors from the rows that it gets, so every prior is stated.
# With 0 + Intercept it does not centre the predictors, so the intercept's prior is the same in every part.
priors <- prior(normal(0, 2), class = b) +
  prior(normal(12, 5), class = b, coef = Intercept) +
  prior(exponential(0.2), class = sigma)
model <- brm(MathAch ~ 0 + Intercept + SES + Minority + Sex, data = students, prior = priors, chains = 0)

# update() uses the compiled model again. The draws include lp__ and lprior, which raybary needs.
files <- file.path(folder, sprintf("part_%d.rds", seq_along(parts)))
for (j in seq_along(parts)) {
  fit <- update(model, newdata = parts[[j]], chains = 4, seed = j, refresh = 0)
  saveRDS(posterior::as_draws_df(fit), files[j])
}

run <- file.path(folder, "combined")
table <- file.path(folder, "combined.csv")
raybary("combine", files, "--likelihood", "separate", "--out", run)
raybary("export", run, table)

draws <- posterior::as_draws_df(read.csv(table, check.names = FALSE))
print(posterior::summarise_draws(draws, "mean", "sd", "quantile2"))
