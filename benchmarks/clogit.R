# clogit on ready-made rows, by its default method. Usage: Rscript clogit.R FOLDER TERMS
suppressMessages(library(survival))
library(splines)
folder <- commandArgs(trailingOnly = TRUE)[1]
rows <- read.csv(file.path(folder, "referents.csv"))
formula <- as.formula(paste("case ~ strata(id) +", commandArgs(trailingOnly = TRUE)[2]))
times <- c()
while (length(times) < 3 && sum(times) < 10) {
  took <- system.time(fit <- clogit(formula, rows))
  times <- c(times, took[["elapsed"]])
}
cat(
  '{"seconds": ', median(times), ', "runs": [', toString(round(times, 3)),
  '], "coef": [', toString(sprintf("%.17g", coef(fit))), "]}",
  sep = "", file = file.path(folder, "clogit.json")
)
