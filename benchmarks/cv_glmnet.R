# A line of coefficients for each alpha. Usage: Rscript cv_glmnet.R TABLE ALPHA...
args <- commandArgs(trailingOnly = TRUE)
table <- as.matrix(read.table(args[1], colClasses = "numeric"))
y <- survival::Surv(table[, 1], table[, 2])
set.seed(1)
for (alpha in as.numeric(args[-1])) {
  fit <- glmnet::cv.glmnet(table[, -(1:2)], y, family = "cox", alpha = alpha, standardize = FALSE)
  cat(as.numeric(coef(fit, s = "lambda.min")), "\n")
}
