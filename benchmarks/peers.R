# Seconds taken by R's tools for a Box-Cox transformation. Usage: Rscript peers.R TASK FILE
arguments <- commandArgs(trailingOnly = TRUE)
task <- arguments[1]
values <- matrix(readBin(arguments[2], "double", file.size(arguments[2]) / 8), ncol = 3, byrow = TRUE)
data <- data.frame(x1 = values[, 1], x2 = values[, 2], y = values[, 3])
thetas <- seq(-0.5, 1.5, length.out = 33)
seconds <- function(work) system.time(work)[["elapsed"]]

spline_profile <- function(rows) {
  model <- lm(y ~ splines::bs(x1, df = 8) + splines::bs(x2, df = 8), rows, y = TRUE, qr = TRUE)
  MASS::boxcox(model, lambda = thetas, plotit = FALSE)
}

if (task == "boxcox") {
  cat(seconds(spline_profile(data)))
} else if (task == "bootstrap") {
  spline_profile(data)
  cat(seconds(for (b in 1:999) spline_profile(data[sample(nrow(data), replace = TRUE), ])))
} else if (task == "bcg") {
  suppressMessages(library(mgcv))
  cat(seconds(gam(y ~ s(x1) + s(x2), family = bcg(), data = data, method = "REML")))
}
