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
writeLines(paste("quantreg", packageVersion("quantreg")), "version.txt")
