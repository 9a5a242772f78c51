# mice's defaults on each data set of a CSV file. Usage: Rscript compatible.R in.csv out.csv
suppressMessages(library(mice))
paths <- commandArgs(TRUE)
sets <- read.csv(paths[1])
pooled <- lapply(split(sets[c("x", "z", "y")], sets$set), function(data) {
  imp <- mice(data, m = 10, printFlag = FALSE, seed = round(1e6 * abs(data$y[1])))
  summary(pool(with(imp, lm(y ~ x * z + I(x^2)))), conf.int = TRUE)
})
write.csv(do.call(rbind, pooled), paths[2], row.names = FALSE)
