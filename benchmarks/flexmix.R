# Mixtures of regressions with concomitant variables, with the number of components chosen by BIC.
# Arguments: the training rows, the test rows, the file to write and the number of starts.
# The response is the column y.
suppressPackageStartupMessages(library(flexmix))
files <- commandArgs(trailingOnly = TRUE)
train <- read.csv(files[1])
test <- read.csv(files[2])
covariates <- setdiff(names(train), "y")

attempt <- function(k) tryCatch(
  flexmix(reformulate(covariates, "y"), data = train, k = k, control = list(iter.max = 500),
          concomitant = if (k > 1) FLXPmultinom(reformulate(covariates))),
  error = function(problem) NULL
)

set.seed(0)
# One component needs only one start.
sizes <- c(1, rep(2:4, each = as.integer(files[4])))
seconds <- system.time(fits <- Filter(Negate(is.null), lapply(sizes, attempt)))
best <- fits[[which.min(sapply(fits, BIC))]]

x <- cbind(1, as.matrix(test[covariates]))
estimates <- as.matrix(parameters(best))
coefficients <- estimates[seq_len(ncol(x)), , drop = FALSE]
coefficients[is.na(coefficients)] <- 0
means <- x %*% coefficients
scales <- matrix(estimates["sigma", ], nrow(x), best@k, byrow = TRUE)

log_sum_exp <- function(terms) apply(terms, 1, function(row) max(row) + log(sum(exp(row - max(row)))))
logits <- if (best@k > 1) x %*% parameters(best, which = "concomitant") else matrix(0, nrow(x))
log_weights <- logits - log_sum_exp(logits)
write.csv(data.frame(
  mean = rowSums(exp(log_weights) * means),
  score = log_sum_exp(log_weights + dnorm(test$y - means, 0, scales, log = TRUE)),
  k = best@k,
  seconds = seconds[["user.self"]] + seconds[["sys.self"]]
), files[3], row.names = FALSE)
