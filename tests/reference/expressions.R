# Generated expressions, and what R makes of them on a small frame with missing values.
# Run from the project's root:  Rscript tests/reference/expressions.R
set.seed(22)
n <- 24
holes <- function(values) replace(values, sample(n, 5), NA)
frame <- data.frame(
  x = holes(round(rnorm(n, 1, 2), 1)), z = round(runif(n, 0.5, 4), 2), k = holes(sample(-4:7, n, TRUE)),
  u = sample(0:1, n, TRUE), flag = holes(runif(n) < 0.5), g = holes(sample(c("low", "mid", "top"), n, TRUE))
)

one <- function(...) sample(c(...), 1)
# Brackets are left out more often than not, so that R's precedence decides what the text means.
perhaps <- function(text) if (runif(1) < 0.3) paste0("(", text, ")") else text
labels <- function() one("-1:2", "0:3", "2:-2", "-3:-1", "c(1, 2, 5)", "c(0, NA)", "(1:3 * 2)", "(2^(0:2))", "1:2^2")

number <- function(depth) {
  if (depth == 0) return(one("x", "z", "k", "k", "u", "flag", "2", "3", "0.5", "1L"))
  inner <- function() perhaps(number(depth - 1))
  switch(
    one("arithmetic", "arithmetic", "remainder", "remainder", "power", "minus", "function", "ifelse", "condition"),
    arithmetic = paste(inner(), one("+", "-", "*", "*"), inner()),
    remainder = paste(inner(), one("%%", "%/%", "/"), one("2", "4", "-2", "0.25")),
    power = paste0(inner(), "^", one("2", "3")),
    minus = paste0("-", inner()),
    `function` = sprintf(
      one("abs(%s)", "floor(%s)", "pmin(%s, k)", "pmax(z, %s)", "as.numeric(%s)", "as.integer(%s)", "sign(%s)"),
      number(depth - 1)
    ),
    ifelse = sprintf("ifelse(%s, %s, %s)", condition(depth - 1), number(depth - 1), one("0", "x", "k", "NA")),
    condition = paste0("(", condition(depth - 1), ")")
  )
}

condition <- function(depth) {
  if (depth == 0) return(one("flag", "u == 1", "x > 0", "k <= 2", "g == 'mid'", "g != 'low'", "g %in% c('low', 'top')"))
  inner <- function() perhaps(condition(depth - 1))
  switch(
    one("and", "or", "or", "not", "compare", "in", "is.na", "ifelse", "sum"),
    and = paste(inner(), "&", inner()),
    or = paste(inner(), "|", one(inner(), inner(), inner(), "FALSE", "NA")),
    not = paste0("!", inner()),
    compare = paste("u +", number(depth - 1), one("<", "<=", ">", ">="), one("z", "0", "k + 1", "-0.75")),
    `in` = paste0("(", one("k", "-k", "k * 2", "k %% 3", "u + k", "(k - 1)"), " %in% ", labels(), ") > 0"),
    is.na = sprintf("is.na(%s)", one(paste("z +", number(depth - 1)), condition(depth - 1))),
    ifelse = sprintf("ifelse(%s, %s, %s)", condition(depth - 1), condition(depth - 1), one("TRUE", "flag", "NA")),
    sum = paste0("(u + !", one("flag", "x > 0", "k %in% 1:3"), ") == 1")
  )
}

by_hand <- c(
  "k %in% -1:2", "x * k %% 4 %/% 2", "x / 2 * k %% 3", "-k %% 3", "-k %in% 1:2", "2^-1 * z", "-z^2", "z - 1:1",
  "k %in% 1:3 + 1", "!k %in% 1:3", "!flag & u == 1", "x > 0 == !flag", "ifelse(u == 1, x, 0)", "flag | TRUE",
  "NA & u == 1", "log(x) > 0", "scale(z, center = FALSE)", "scale(x, center = F)", "scale(z, FALSE, TRUE)",
  "scale(z, center = 2)", "scale(z, TRUE, FALSE)", "ifelse(u == 1, scale(x, scale = TRUE), 0)", "g %in% c('mid', NA)"
)
texts <- unique(c(by_hand, replicate(400, number(sample(2:4, 1))), replicate(400, condition(sample(1:3, 1)))))
value_of <- function(text) tryCatch(suppressWarnings(as.numeric(eval(str2lang(text), frame))), error = function(e) NULL)
values <- lapply(texts, value_of)
kept <- vapply(values, function(v) length(v) == n && !any(is.infinite(v)) && !all(is.na(v)), TRUE)
written <- vapply(values[kept], function(v) paste(sprintf("%.10g", v + 0), collapse = " "), "")
write.csv(frame, "tests/reference/expressions_frame.csv", row.names = FALSE)
write.csv(data.frame(text = texts[kept], values = written), "tests/reference/expressions.csv", row.names = FALSE)
