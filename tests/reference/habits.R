# What lm makes of R's own spellings on the simulated trial: coefficients, then predictions beyond the data's range.
# Run from the project's root:  Rscript tests/reference/habits.R
library(splines)

trial <- read.csv("data/trial.csv", stringsAsFactors = TRUE)
new <- transform(trial[c(1, 200, 700), ], age = c(5, 44, 99), A1 = "medication")
terms <- c(
  "poly(age, 3)", "poly(age, degree = 2, raw = TRUE)", "ns(age)", "ns(age, 4)", "splines::ns(age, knots = c(35, 50))",
  "ns(age, df = 3, Boundary.knots = c(25, 70))", "ifelse(age > 50 & !female, severity, 0)",
  "ifelse(site == 'rural', 'small', 'large')", "cut(severity, 3)", "cut(age, c(0, 40, 60, Inf))",
  "cut(age, breaks = seq(0, 100, by = 25), right = FALSE, include.lowest = TRUE)",
  "cut(age, c(-Inf, 45, Inf), labels = c('young', 'old'))", "cut(age, c(0, 30, 50, 100), labels = FALSE)",
  "relevel(site, ref = 'rural')", "relevel(factor(female), ref = '1')", "relevel(as.factor(site), 3)",
  "as.factor(female)", "factor(female, levels = c(1, 0), labels = c('woman', 'man'))", "factor(anxiety, c(1, 0))",
  "as.numeric(age > 50)", "as.integer(age / 10)", "as.logical(female)", "I(age %in% 30:40)",
  "I(site %in% c('rural', 'city'))", "I(severity * age %in% c(30, 40, 44))", "I(2 * age %% 7)", "I(age %/% 10L)",
  "I(!(female == 1 | anxiety == 1) == TRUE)", "log(age, 2)", "log(age, base = 10)", "scale(age, scale = FALSE)",
  "scale(age, center = 50, scale = 10)", "scale(age, center = FALSE, scale = TRUE)", "pmin(age, 60, 3 * severity)",
  "pmax(age - 40, 0)", "ceiling(age / 7)", "I(is.na(age) + age)", "I(-age^2 + 2^-1)",
  "as.character(age %% 3)", "ifelse(female, '1', ifelse(age > 50, '2', '5'))", "round(age / 7, digits = 1)",
  "factor(age %% 3, levels = 0:2, labels = c('a', 'a', 'b'))"
)
lefts <- c("Y - 0.1 * age", "-Y", "Y * -1", "Y^2", "Y / age", "(Y > 10) + response", "log(age) - 1")
formulas <- c(paste("Y ~ A1 +", terms), paste(lefts, "~ A1 * severity"))
values <- sapply(formulas, function(text) {
  fit <- lm(as.formula(text), trial)
  predicted <- if (!grepl("cut(severity", text, fixed = TRUE)) predict(fit, new)  # R forgets those breaks
  paste(sprintf("%.12g", c(coef(fit), predicted)), collapse = " ")
})
write.csv(data.frame(formula = formulas, values), "tests/reference/habits.csv", row.names = FALSE)
