# Reference coefficients for the simulated trial, from lm and glmnet.
# Run from the project's root:  Rscript tests/reference/trial.R
library(glmnet)

trial <- read.csv("data/trial.csv", stringsAsFactors = TRUE)
first <- ~ A1 * severity + age
second <- ~ A1 * severity + A2 * (response + A1) + anxiety + age
is_target <- trial$site == "rural"

# The largest Q-value at stage 2, for every row.
best_value <- function(coef) {
  q <- sapply(levels(trial$A2), function(a) {
    model.matrix(second, transform(trial, A2 = factor(a, levels(trial$A2)))) %*% coef
  })
  apply(q, 1, max)
}

# Backward induction: `regress(x, y)` gives one stage's coefficients from all rows.
q_learn <- function(case, regress) {
  x1 <- model.matrix(first, trial)
  x2 <- model.matrix(second, trial)
  b2 <- regress(x2, trial$Y)
  b1 <- regress(x1, best_value(b2))
  data.frame(case, stage = rep(1:2, c(ncol(x1), ncol(x2))), term = c(colnames(x1), colnames(x2)),
             estimate = sprintf("%.12g", c(b1, b2)))
}

least_squares <- function(weights) function(x, y) {
  coef(lm(y ~ x - 1, weights = weights, subset = is_target))
}

# RSS / (2 n) + lambda * sum(|b|) on raw columns, the intercept penalised too. glmnet leaves out a constant
# column, so one row changes sign, which leaves its squared residual as it was.
lasso <- function(x, y, lambda) {
  sign <- c(-1, rep(1, nrow(x) - 1))
  fit <- glmnet(x * sign, y * sign, lambda = lambda, intercept = FALSE, standardize = FALSE,
                thresh = 1e-24, maxit = 1e8)
  as.numeric(fit$beta)
}

algorithm_3 <- function(lambda_source, lambda_target) function(x, y) {
  pooled <- lasso(x[!is_target, ], y[!is_target], lambda_source)
  correction <- lasso(x[is_target, ], (y - x %*% pooled)[is_target], lambda_target)
  pooled * (abs(pooled) >= lambda_source) + correction * (abs(correction) >= lambda_target)
}

# glmnet's usual problem: a free intercept, here on raw columns and the target's rows.
target_lasso <- function(lambda) function(x, y) {
  fit <- glmnet(x[is_target, -1], y[is_target], lambda = lambda, standardize = FALSE,
                thresh = 1e-24, maxit = 1e8)
  as.numeric(coef(fit))
}

write.csv(rbind(
  q_learn("lm", least_squares(rep(1, nrow(trial)))),
  q_learn("weighted lm", least_squares(trial$adherence)),
  q_learn("glmnet", target_lasso(0.1)),
  q_learn("algorithm 3", algorithm_3(0.01, 0.02))
), "tests/reference/trial.csv", row.names = FALSE, quote = FALSE)
