# The peers in R. Usage: Rscript peers.R coxph|glmnet|cv|dac|finegray|crr FOLDER
suppressMessages(library(survival))
args <- commandArgs(trailingOnly = TRUE)
if (args[1] %in% c("glmnet", "cv", "dac")) suppressMessages(library(glmnet))

input <- file(file.path(args[2], "matrix.bin"), "rb")
shape <- readBin(input, "double", 3)
n <- shape[1]
outcome <- lapply(seq_len(shape[2]), function(column) readBin(input, "double", n))
y <- do.call(Surv, c(head(outcome, -1), list(outcome[[shape[2]]] == 1)))
x <- readBin(input, "double", n * shape[3])
dim(x) <- c(n, shape[3])
close(input)
log_events <- log(sum(y[, "status"]))

fit_coxph <- function() {
  beta <- coef(coxph(y ~ x, control = coxph.control(timefix = FALSE)))
  list(coef = replace(beta, is.na(beta), 0))
}

fit_finegray <- function() {
  table <- data.frame(time = outcome[[1]], kind = factor(outcome[[2]]), id = seq_len(n))
  rows <- finegray(Surv(time, kind) ~ id, table, etype = "1")
  fit <- coxph(
    Surv(fgstart, fgstop, fgstatus) ~ x[id, ], rows, weights = fgwt, cluster = id, ties = "breslow"
  )
  list(coef = coef(fit))
}

fit_crr <- function() list(coef = cmprsk::crr(outcome[[1]], outcome[[2]], x)$coef)

# The full-sample adaptive LASSO, chosen by BIC.
fit_glmnet <- function() {
  beta <- fit_coxph()$coef
  path <- glmnet(x, y, family = "cox", penalty.factor = 1 / abs(beta), standardize = FALSE)
  list(coef = beta, selected = path$df[which.min(deviance(path) + log_events * path$df)])
}

fit_cv <- function() list(coef = as.numeric(coef(cv.glmnet(x, y, family = "cox"), s = "lambda.min")))

# The paper's algorithm as it ran it: subsets of 10,000, a warm start, and two updates.
fit_dac <- function() {
  subsets <- split(seq_len(n), sample.int(n) %% max(2, round(n / 10000)))
  fit_subset <- function(rows, beta, iterations, own = x[rows, ], ...) {
    suppressWarnings(coxph.fit(
      own, y[rows], strata = NULL, offset = NULL, init = beta, weights = NULL,
      control = coxph.control(iter.max = iterations), method = "efron", rownames = NULL, ...
    ))
  }
  # coxph.fit gives the inverse of the information, with zeros for a column it cannot use.
  sums_at <- function(rows, beta) {
    own <- x[rows, ]
    fit <- fit_subset(rows, beta, 0, own)
    used <- diag(fit$var) > 0
    information <- 0 * fit$var
    information[used, used] <- chol2inv(chol(fit$var[used, used]))
    cbind(crossprod(own, fit$residuals), information)
  }
  # Rare indicators never settle in one subset. Stop early, and start those from zero.
  first <- fit_subset(subsets[[1]], NULL, 6, resid = FALSE)
  beta <- replace(first$coefficients, is.na(first$coefficients) | diag(first$var) > 0.25, 0)
  update <- function(beta) {
    sums <- Reduce(`+`, parallel::mclapply(subsets, sums_at, beta, mc.cores = cores))
    information <- sums[, -1]
    used <- diag(information) > 0
    step <- replace(0 * beta, used, solve(information[used, used], sums[used, 1]))
    size <- max(abs(step) * sqrt(diag(information)))
    list(beta = beta + step, information = information, used = used, size = size)
  }
  last <- update(update(beta)$beta)
  beta <- last$beta
  information <- last$information
  used <- last$used
  # Two updates leave rare terms unsettled. Answers are compared after more, which are not timed.
  settled <- function() {
    for (more in 1:4) if (last$size > 0.5) last <- update(last$beta)
    last$beta
  }
  root <- chol(information[used, used])
  target <- drop(root %*% beta[used])
  path <- glmnet(
    root, target, penalty.factor = 1 / abs(beta[used]), standardize = FALSE, intercept = FALSE,
    lambda = 10^seq(4, -6, length.out = 200)
  )
  bic <- colSums((target - predict(path, root))^2) + log_events * path$df
  list(settled = settled, selected = path$df[which.min(bic)])
}

set.seed(1)
cores <- parallel::detectCores()
invisible(gc())
if (file.exists("/proc/self/clear_refs")) try(cat("5", file = "/proc/self/clear_refs"))
invisible(file.create(file.path(args[2], "started")))
times <- c()
while (length(times) < 3 && sum(times) < 10) {
  times <- c(times, system.time(result <- get(paste0("fit_", args[1]))())[["elapsed"]])
}
if (!is.null(result$settled)) result$coef <- result$settled()
as_array <- function(values) paste0("[", toString(sprintf("%.17g", values)), "]")
cat(
  '{"seconds": ', median(times), ', "runs": ', as_array(round(times, 3)),
  if (!is.null(result$selected)) c(', "selected": ', result$selected),
  ', "coef": ', as_array(result$coef), "}",
  sep = "", file = file.path(args[2], "result.json")
)
