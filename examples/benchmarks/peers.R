# Called by run.py: Rscript peers.R METHOD FOLDER. Reads x, y and lam as raw doubles, and writes
# the elapsed seconds followed by the coefficients, intercept first.
args <- commandArgs(trailingOnly = TRUE)
method <- args[1]
read <- function(name) {
  path <- file.path(args[2], name)
  readBin(path, "double", file.size(path) / 8)
}
y <- read("y")
x <- matrix(read("x"), length(y))
lam <- read("lam")
tau <- read("tau")
package <- if (grepl("conquer|^cv", method)) "conquer" else "quantreg"
if (!requireNamespace(package, quietly = TRUE)) quit(status = 3)

# With its own grid and its default of 5 folds.
cross_validate <- function(penalty) conquer::conquer.cv.reg(x, y, tau = tau, penalty = penalty)$coeff.min
if (method == "sfn") {  # the columns are a number, and the labels of a factor from 0
  rows <- seq_along(y)
  design <- SparseM::as.matrix.csr(new("matrix.coo", ra = c(x[, 1], rep(1, length(y))), ia = c(rows, rows),
    ja = as.integer(c(rep(1, length(y)), x[, 2] + 2)), dimension = as.integer(c(length(y), max(x[, 2]) + 2))))
}
if (method == "pwxy") start <- quantreg::rq.fit(cbind(1, x), y, tau = tau, method = "fn")$coefficients
solve <- switch(method,
  sfn = function() quantreg::rq.fit.sfn(design, y, tau = tau)$coefficients,
  pwxy = function() apply(quantreg::boot.rq(cbind(1, x), y, tau, R = 400, bsmethod = "pwxy", coef = start)$B, 2, sd),
  conquer = function() conquer::conquer.reg(x, y, lambda = rev(lam), tau = tau)$coeff[, length(lam):1],
  cv_lasso = function() cross_validate("lasso"),
  cv_scad = function() cross_validate("scad"),
  cv_enet = function() cross_validate("elastic"),
  # quantreg sums the loss, and its penalty rows are charged at half their size.
  lasso = function() sapply(lam, function(l) quantreg::rq.fit.lasso(
    cbind(1, x), y, tau = tau, lambda = c(0, rep(2 * length(y) * l, ncol(x))))$coefficients),
  function() quantreg::rq.fit(cbind(1, x), y, tau = tau, method = method)$coefficients
)
set.seed(1)
repeats <- if (method == "lasso" || length(x) > 1e6) 1 else 3
if (method == "pfn") repeats <- 5 * repeats  # it samples rows, and an unlucky sample takes far longer
seconds <- numeric(repeats)
for (i in seq_len(repeats)) seconds[i] <- system.time(beta <- suppressWarnings(solve()))[["elapsed"]]
writeBin(c(median(seconds), as.vector(beta)), file.path(args[2], "out"))
