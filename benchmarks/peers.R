# Fits one model with mgcv or glmmTMB, and writes its time, memory and estimates beside the data.
# Rscript peers.R FOLDER FUNCTION FORMULA OPTIONS [FACTOR ...]
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
engine <- arguments[2]
suppressMessages(library(if (engine == "glmmTMB") "glmmTMB" else "mgcv", character.only = TRUE))
formula <- as.formula(arguments[3])
data <- read.csv(file.path(folder, "data.csv"))
for (name in arguments[-(1:4)]) data[[name]] <- factor(data[[name]])

options <- eval(parse(text = paste0("list(", arguments[4], ")")))

cores <- as.integer(Sys.getenv("OMP_NUM_THREADS", parallel::detectCores()))
run <- switch(engine,
  gam = function(n) gam(formula, family = nb(), data = data, method = "REML"),
  bam = function(n) bam(formula, family = nb(), data = data, discrete = TRUE, nthreads = n),
  glmmTMB = function(n) {
    do.call(glmmTMB, c(list(formula, quote(data), control = glmmTMBControl(parallel = n)), options))
  }
)
# As harness.best_of. Threads can slow a small fit, so repeats take turns with and without them.
threads <- rep(if (engine == "glmmTMB") c(1, cores) else c(cores, 1), 8)
times <- c()
while (length(times) < 15 && sum(times) < (if (length(times) < 3) 5 else 1.5)) {
  start <- Sys.time()
  fit <- run(threads[length(times) + 1])
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
}
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: 0"
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", status, value = TRUE))) / 1024

save <- function(name, values) writeLines(format(values, digits = 12), file.path(folder, name))
save("seconds.txt", min(times))
save("megabytes.txt", peak)
if (engine == "glmmTMB") {
  inverse <- family(fit)$family %in% c("nbinom1", "compois")
  if (is.finite(sigma(fit))) save("kappa.txt", if (inverse) 1 / sigma(fit) else sigma(fit))
  save("linear.txt", predict(fit, type = "link"))
  save("beta.txt", fixef(fit)$cond)
  covariance <- VarCorr(fit)$cond[[1]]
  correlation <- attr(covariance, "correlation")
  save("first_term.txt", c(attr(covariance, "stddev"), correlation[lower.tri(correlation)]))
} else {
  save("kappa.txt", fit$family$getTheta(TRUE))
  save("linear.txt", fit$linear.predictors)
  if (file.exists(file.path(folder, "new.csv"))) {
    new <- read.csv(file.path(folder, "new.csv"))
    for (name in arguments[-(1:4)]) new[[name]] <- factor(new[[name]], levels(data[[name]]))
    save("new_linear.txt", as.vector(predict(fit, new)))
  }
}
