# coxph with a shared frailty, by its defaults. Usage: Rscript frailty.R FOLDER DISTRIBUTION
suppressMessages(library(survival))
folder <- commandArgs(trailingOnly = TRUE)[1]
rows <- read.csv(file.path(folder, "hospitals.csv"))
terms <- paste(grep("^x", names(rows), value = TRUE), collapse = " + ")
frailty <- sprintf('frailty(hospital, distribution = "%s")', commandArgs(trailingOnly = TRUE)[2])
formula <- as.formula(paste("Surv(time, event) ~", terms, "+", frailty))
took <- system.time(fit <- coxph(formula, rows))[["elapsed"]]
cat(
  '{"seconds": ', took, ', "variance": ', fit$history[[1]]$theta,
  ', "coef": [', toString(sprintf("%.17g", coef(fit))), "]}",
  sep = "", file = file.path(folder, "frailty.json")
)
