# Fits one problem, and prints "ok", "warning" or "error".
# Rscript stress.R CSV ENGINE FORMULA FAMILY ZI DISPERSION
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(arguments[2], character.only = TRUE))
data <- read.csv(arguments[1])
for (name in c("f", "g", "h")) data[[name]] <- factor(data[[name]])
formula <- as.formula(arguments[3])
is_poisson <- arguments[4] == "poisson"

run <- function() {
  if (arguments[2] == "mgcv") {
    gam(formula, family = if (is_poisson) poisson() else nb(), data = data, method = "REML")
  } else {
    glmmTMB(formula, data = data, family = get(arguments[4])(),
            ziformula = as.formula(arguments[5]), dispformula = as.formula(arguments[6]))
  }
}
outcome <- "ok"
about_convergence <- "converge|step failure|Iteration limit|Hessian"
tryCatch(
  invisible(withCallingHandlers(run(), warning = function(w) {
    if (grepl(about_convergence, conditionMessage(w))) outcome <<- "warning"
    invokeRestart("muffleWarning")
  })),
  error = function(e) outcome <<- "error"
)
cat(outcome, "\n")
