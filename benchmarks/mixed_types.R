# One jomo chain on a CSV file: writes its draws, and prints its seconds.
suppressMessages(library(jomo))
paths <- commandArgs(TRUE)
data <- read.csv(paths[1], stringsAsFactors = TRUE)
set.seed(1)
seconds <- system.time(
  chain <- jomo.MCMCchain(Y = data[-1], X = data.frame(1, data[1]), nburn = 4000, output = 0)
)[["elapsed"]]
draws <- cbind(t(matrix(chain$collectbeta, ncol = 4000)), t(matrix(chain$collectomega, ncol = 4000)))
write.csv(draws, paths[2], row.names = FALSE)
cat("\n", seconds)
