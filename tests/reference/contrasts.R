# Records average effects on data.csv, worked out from quantreg's covariance.
# Run from this folder: Rscript contrasts.R
library(quantreg)
d <- read.csv("data.csv")
d$g <- cut(d$w, c(0, 1, 1.5, 3), labels = c("low", "mid", "top"))
terms <- I(y - 0.5 * a) ~ g * a + log(b) * g + a:z + poly(z, 3, raw = TRUE)
rows <- list()
for (method in c("nid", "ker")) {
  weighted <- method == "ker"
  d$v <- if (weighted) d$w else 1
  # rq() ignores an offset, so it is taken from the response.
  fit <- rq(terms, tau = 0.3, data = d, weights = v)
  covariance <- suppressWarnings(summary(fit, se = method, covariance = TRUE))$cov
  x <- function(...) {
    changed <- transform(d, ...)
    changed$g <- factor(changed$g, levels(d$g))
    model.matrix(delete.response(fit$terms), changed)
  }
  add <- function(case, change, offset = 0, within = TRUE) {
    m <- colSums(change * d$v * within) / sum(d$v * within)
    rows[[length(rows) + 1]] <<- data.frame(method, weighted, case,
      estimate = sum(m * coef(fit)) + offset, se = sqrt(drop(m %*% covariance %*% m)))
  }
  add("factor", x(g = "mid") - x(g = "low"))
  add("factor at", x(g = "top", a = 1) - x(g = "low", a = 1))
  add("line", x(a = 1) - x(a = 0), 0.5)
  add("line by", x(a = 1) - x(a = 0), 0.5, d$g == "top")
  add("values", x(b = 2) - x(b = 0.5))
  add("log", (x(b = exp(1)) - x(b = 1)) / d$b)
  cubic <- 0 * x()
  cubic[, grep("poly", colnames(cubic))] <- cbind(1, 2 * d$z, 3 * d$z^2)
  cubic[, "a:z"] <- d$a
  add("cubic", cubic)
}
write.csv(do.call(rbind, rows), "contrasts.csv", row.names = FALSE)
