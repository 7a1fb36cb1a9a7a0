# Writes binomial.csv: glmnet's logistic lasso on the simulated trial. Run it from the repository's root.
library(glmnet)
trial <- read.csv("data/trial.csv")
x <- with(trial, cbind(age, severity, anxiety, response, medication = A1 == "medication"))
rows <- NULL
for (standardize in c(TRUE, FALSE)) {
  fit <- glmnet(x, trial$Y > 10, family = "binomial", lambda = c(0.1, 0.02), standardize = standardize, thresh = 1e-20)
  for (j in 1:2) {
    rows <- rbind(rows, data.frame(standardize, lambda = fit$lambda[j], term = rownames(coef(fit)), estimate = coef(fit)[, j]))
  }
}
write.csv(rows, "tests/reference/binomial.csv", row.names = FALSE)
