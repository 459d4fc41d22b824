# Writes a brms model as a Stan program with its data, and has raybary fit it in four parts. R compiles nothing.
# Run `Rscript fit.R`, with the raybary command on the PATH. The files go into results/brms.

library(brms)

folder <- "results/brms"
dir.create(folder, recursive = TRUE, showWarnings = FALSE)

raybary <- function(...) {
  if (system2("raybary", shQuote(c(...))) != 0) stop("raybary failed. Its message is above.")
}

students <- as.data.frame(nlme::MathAchieve)
formula <- MathAch ~ SES + Minority + Sex
priors <- prior(normal(0, 2), class = b)

program <- file.path(folder, "model.stan")
data <- file.path(folder, "data.json")
inputs <- standata(formula, data = students, prior = priors)
writeLines(stancode(formula, data = students, prior = priors), program)
# By default, jsonlite keeps only four decimals.
jsonlite::write_json(unclass(inputs), data, auto_unbox = TRUE, digits = NA)

run <- file.path(folder, "fitted")
table <- file.path(folder, "fitted.csv")
raybary("fit", program, data, "--parts", "4", "--out", run)
raybary("export", run, table)

# The program calls the slopes b[1], b[2] and so on, in the order of the design matrix.
draws <- read.csv(table, check.names = FALSE)
names(draws)[startsWith(names(draws), "b[")] <- paste0("b_", colnames(inputs$X)[-1])
print(posterior::summarise_draws(posterior::as_draws_df(draws), "mean", "sd", "quantile2"))
