# Simulates data.csv and records quantreg's results on it. Run from this folder: Rscript make.R
library(quantreg)
library(splines)
set.seed(2016)
n <- 500
d <- data.frame(a = rnorm(n), b = runif(n, 0, 3), z = runif(n), w = runif(n, 0.5, 2))
d$y <- 1 + d$a + d$b + sin(5 * d$z) + (1 + 0.5 * d$b) * rnorm(n)
write.csv(round(d, 6), "data.csv", row.names = FALSE)
d <- read.csv("data.csv")

fits <- expand.grid(tau = c(0.02, 0.25, 0.5, 0.9), method = c("nid", "ker"), weighted = c(FALSE, TRUE),
                    stringsAsFactors = FALSE)
rows <- lapply(seq_len(nrow(fits)), function(i) {
  tau <- fits$tau[i]
  d$v <- if (fits$weighted[i]) d$w else 1
  fit <- rq(y ~ a + b + bs(z, df = 5), tau = tau, data = d, weights = v)
  table <- coef(suppressWarnings(summary(fit, se = fits$method[i])))[c("a", "b"), ]
  r <- d$y - model.matrix(fit$terms, d) %*% coef(fit)
  data.frame(fits[c(i, i), ], feature = c("a", "b"), estimate = table[, 1], se = table[, 2],
             p_value = table[, 4], loss = weighted.mean(r * (tau - (r < 0)), d$v))
})
write.csv(do.call(rbind, rows), "summary.csv", row.names = FALSE)

fit <- rq(y ~ a + b + bs(z, df = 5), tau = c(0.25, 0.5, 0.9), data = d)
tests <- suppressWarnings(rbind(anova(fit)$table, anova(fit, joint = FALSE)$table[c("a", "b"), ]))
write.csv(data.frame(test = c("joint", "a", "b"), tests), "anova.csv", row.names = FALSE)

# Covariances, Wald tests of nested models, intervals of fitted quantiles, and rank-score tests.
d$g <- cut(d$w, c(0, 1, 1.5, 3), labels = c("low", "mid", "top"))
full <- rq(y ~ a + b + g + bs(z, df = 5), tau = 0.3, data = d)
linear <- c("a", "b", "gmid", "gtop")
covariances <- lapply(c("nid", "ker"), function(method) {
  v <- suppressWarnings(summary(full, se = method, covariance = TRUE))$cov
  at <- match(linear, names(coef(full)))
  data.frame(method = method, v[at, at])
})
write.csv(do.call(rbind, covariances), "covariance.csv", row.names = FALSE)

nested <- list(a = . ~ . - a, g = . ~ . - g, `s(z)` = . ~ . - bs(z, df = 5), both = . ~ . - a - b)
wald <- lapply(nested, function(change) suppressWarnings(anova(full, update(full, change)))$table)
summed <- rq(y ~ I(a + b) + b + g + bs(z, df = 5), tau = 0.3, data = d)
wald$equal <- suppressWarnings(anova(summed, update(summed, . ~ . - b)))$table
write.csv(data.frame(test = names(wald), do.call(rbind, wald)), "wald.csv", row.names = FALSE)

bands <- suppressWarnings(predict(full, d[1:5, ], interval = "confidence", level = 0.9, se = "nid"))
write.csv(bands, "confidence.csv", row.names = FALSE)

base <- rq(y ~ a + bs(z, df = 5), tau = 0.3, data = d)
ranks <- lapply(c("b", "w", "g"), function(name) {
  x <- as.matrix(model.matrix(reformulate(name), d)[, -1])
  left <- as.matrix(resid(lm(x ~ model.matrix(base$terms, d) - 1)))
  scores <- base$dual - 0.7
  s <- crossprod(left, scores)
  data.frame(feature = name, chi_squared = drop(t(s) %*% solve(crossprod(left), s)) / mean(scores^2))
})
write.csv(do.call(rbind, ranks), "ranks.csv", row.names = FALSE)
writeLines(paste("quantreg", packageVersion("quantreg")), "version.txt")
