# Fits one model with mgcv or glmmTMB, and writes its time, memory and estimates beside the data.
# Rscript peers.R FOLDER FUNCTION FORMULA [FACTOR ...]
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
engine <- arguments[2]
suppressMessages(library(if (engine == "glmmTMB") "glmmTMB" else "mgcv", character.only = TRUE))
formula <- as.formula(arguments[3])
data <- read.csv(file.path(folder, "data.csv"))
for (name in arguments[-(1:3)]) data[[name]] <- factor(data[[name]])

run <- switch(engine,
  gam = function() gam(formula, family = nb(), data = data, method = "REML"),
  bam = function() bam(formula, family = nb(), data = data, discrete = TRUE),
  glmmTMB = function() glmmTMB(formula, data = data, family = nbinom2)
)
times <- c()
while (length(times) < 15 && sum(times) < 4) {
  start <- Sys.time()
  fit <- run()
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
}
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: 0"
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", status, value = TRUE))) / 1024

save <- function(name, values) writeLines(format(values, digits = 12), file.path(folder, name))
save("seconds.txt", min(times))
save("megabytes.txt", peak)
if (engine == "glmmTMB") {
  save("kappa.txt", sigma(fit))
  save("linear.txt", log(fitted(fit)))
  save("beta.txt", fixef(fit)$cond)
  covariance <- VarCorr(fit)$cond[[1]]
  correlation <- attr(covariance, "correlation")
  save("first_term.txt", c(attr(covariance, "stddev"), correlation[lower.tri(correlation)]))
} else {
  save("kappa.txt", fit$family$getTheta(TRUE))
  save("linear.txt", fit$linear.predictors)
  if (file.exists(file.path(folder, "new.csv"))) {
    new <- read.csv(file.path(folder, "new.csv"))
    for (name in arguments[-(1:3)]) new[[name]] <- factor(new[[name]], levels(data[[name]]))
    save("new_linear.txt", as.vector(predict(fit, new)))
  }
}
