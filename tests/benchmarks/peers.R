# One run of an R tool for peers.py. Usage: Rscript peers.R TOOL WARM_UP.csv DATA.csv

fixest_run <- function(df, xs) {
  df$event <- ifelse(df$cohort > 0, df$time - df$cohort, -1)
  model <- paste("y ~", paste(c("i(event, ref = -1)", xs), collapse = " + "), "| unit + time")
  table <- fixest::coeftable(fixest::feols(as.formula(model), df, cluster = ~unit, nthreads = 0))
  events <- startsWith(rownames(table), "event::")
  setNames(table[events, "Estimate"], sub("event::", "", rownames(table)[events]))
}

didimputation_run <- function(df, xs) {
  first_stage <- as.formula(paste("~", paste(c("0", xs), collapse = " + "), "| unit + time"))
  table <- didimputation::did_imputation(df, "y", "cohort", "time", "unit", first_stage, horizon = TRUE)
  setNames(table$estimate, table$term)
}

arguments <- commandArgs(trailingOnly = TRUE)
run <- list(fixest = fixest_run, didimputation = didimputation_run)[[arguments[1]]]
covariates <- function(df) grep("^x", names(df), value = TRUE)

warm_up <- read.csv(arguments[2])
terms <- run(warm_up, covariates(warm_up))
df <- read.csv(arguments[3])
times <- c()
while (length(times) < 5 && sum(times) < 5) {
  times <- c(times, system.time(terms <- run(df, covariates(df)))[["elapsed"]])
}

lags <- terms[as.numeric(names(terms)) >= 0]
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: 0"
peak_kib <- as.numeric(gsub("[^0-9]", "", grep("^VmHWM", status, value = TRUE)))
cat(sprintf(
  '{"seconds": %.4f, "lags": {%s}, "GiB": %.3f}\n',
  min(times), paste(sprintf('"%s": %.17g', names(lags), lags), collapse = ", "), peak_kib / 2^20
))
