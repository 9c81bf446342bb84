# Records what R makes of the formulas in formulas.txt, on simulated data: the rank of
# model.matrix, and rq's loss at tau = 0.3. Run from this folder with Rscript.
library(quantreg)
library(splines)
set.seed(10)
n <- 121
d <- data.frame(x = rnorm(n), z = runif(n, 1, 5), u = rexp(n) + 0.1, k = sample(1:4, n, TRUE),
                g = sample(c("a", "b", "c"), n, TRUE), h = sample(c("no", "yes"), n, TRUE),
                p = runif(n) < 0.5, q = runif(n) < 0.4)
d$y <- 12 + d$x + sin(2 * d$z) + (d$g == "b") + d$p + d$u / 2 + rnorm(n)
d[c("x", "z", "u", "y")] <- round(d[c("x", "z", "u", "y")], 5)
write.csv(d, "formulas_data.csv", row.names = FALSE)
d <- read.csv("formulas_data.csv")

rows <- lapply(readLines("formulas.txt"), function(line) {
  spellings <- strsplit(line, "  =>  ", fixed = TRUE)[[1]]
  frame <- model.frame(as.formula(spellings[1]), d)
  x <- model.matrix(attr(frame, "terms"), frame)
  x <- x[, qr(x)$pivot[seq_len(qr(x)$rank)], drop = FALSE]
  # rq ignores offsets, so they are taken off by hand, as lm does.
  offset <- if (is.null(model.offset(frame))) 0 else model.offset(frame)
  y <- as.numeric(model.response(frame))
  r <- suppressWarnings(rq.fit(x, y - offset, tau = 0.3))$residuals
  data.frame(formula = spellings[1], here = tail(spellings, 1), rank = ncol(x),
             loss = mean(r * (0.3 - (r < 0))), response_sum = sum(y))
})
write.csv(do.call(rbind, rows), "formulas.csv", row.names = FALSE)
