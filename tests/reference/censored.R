# Records crq's estimates, and their errors by resampling, on the simulated censored_data.csv.
# Run from this folder: Rscript censored.R
library(quantreg)
library(survival)
set.seed(1)
d <- read.csv("censored_data.csv")
taus <- c(0.2, 0.5)
estimate <- function(d) c(coef(crq(Surv(t, dead) ~ x0 + x1, data = d, method = "Portnoy"), taus))
draws <- replicate(500, estimate(d[sample(nrow(d), replace = TRUE), ]))
se <- apply(draws, 1, sd, na.rm = TRUE)
found <- data.frame(tau = rep(taus, each = 3), estimate = estimate(d), se)
write.csv(signif(found, 6), "censored.csv", row.names = FALSE)
