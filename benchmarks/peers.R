# The timed work in R. _harness.py describes the exchange, and _worker.py is Python's side of it.
arguments <- commandArgs(TRUE)
task <- arguments[1]
given <- arguments[2]
more <- arguments[-(1:3)]
m <- 20
long <- 15 # Work that takes longer is timed once.
set.seed(1)

read_table <- function() {
  data <- read.csv(given, stringsAsFactors = TRUE)
  if (is.factor(data$x8)) data$x8 <- as.ordered(data$x8)
  data
}

# The same regression on each completed table.
fit_each <- function(tables) {
  options(contrasts = c("contr.treatment", "contr.treatment"))
  fits <- lapply(unname(tables), function(table) coef(summary(lm(as.formula(more[1]), table))))
  list(
    terms = sub("(Intercept)", "Intercept", rownames(fits[[1]]), fixed = TRUE),
    estimates = lapply(fits, function(fit) fit[, 1]),
    errors = lapply(fits, function(fit) fit[, 2])
  )
}

by_mice <- function(method, predictors = mice::make.predictorMatrix) {
  list(
    package = "mice", read = read_table,
    work = function(data) {
      mice::mice(data, m = m, method = method, predictorMatrix = predictors(data), printFlag = FALSE)
    },
    answer = function(imp) fit_each(mice::complete(imp, "all"))
  )
}

steps <- switch(task,
  "mice norm" = by_mice("norm"),
  "mice defaults" = by_mice(NULL),
  "mice quickpred" = by_mice(NULL, mice::quickpred),
  # A real table, on the columns that pmi models. `more` is the limit in seconds.
  "mice real" = list(
    package = "mice",
    read = function() read.csv(given, stringsAsFactors = TRUE, na.strings = ""),
    work = function(data) {
      setTimeLimit(elapsed = as.numeric(more[1]))
      on.exit(setTimeLimit())
      tryCatch(
        {
          suppressWarnings(mice::mice(data, m = m, printFlag = FALSE))
          "finished"
        },
        error = function(e) if (grepl("time limit", conditionMessage(e))) "stopped" else "failed"
      )
    },
    answer = identity
  ),
  # `more` is the Cox model. A column of two values gets a logistic model, and any other a normal one.
  "smcfcs" = list(
    package = "smcfcs",
    read = function() {
      library(survival)
      read.csv(given)
    },
    work = function(data) {
      method <- ifelse(sapply(data, function(column) length(unique(na.omit(column)))) == 2, "logreg", "norm")
      method[!sapply(data, anyNA)] <- ""
      suppressWarnings(smcfcs::smcfcs(data, "coxph", more[1], method, m = m))
    },
    answer = function(imp) {
      fits <- lapply(imp$impDatasets, function(table) coef(summary(coxph(as.formula(more[1]), table))))
      list(
        terms = sub("I(x^2)", "I(x ** 2)", rownames(fits[[1]]), fixed = TRUE),
        estimates = lapply(fits, function(fit) fit[, "coef"]),
        errors = lapply(fits, function(fit) fit[, "se(coef)"])
      )
    }
  ),
  "Amelia" = list(
    package = "Amelia", read = read_table,
    work = function(data) Amelia::amelia(data, m = m, p2s = 0),
    answer = function(imp) fit_each(imp$imputations)
  ),
  # 975 sweeps, a twentieth of jomo's default.
  "jomo" = list(
    package = "jomo", read = read_table,
    work = function(data) {
      jomo::jomo(data[-1], X = data.frame(one = 1, data[1]), nburn = 500, nbetween = 25, nimp = m, output = 0)
    },
    answer = function(long) fit_each(split(long, long$Imputation)[-1])
  ),
  "jomo chain" = list(
    package = "jomo", read = read_table,
    work = function(data) {
      jomo::jomo.MCMCchain(Y = data[-1], X = data.frame(1, data[1]), nburn = 4000, output = 0)
    },
    answer = function(chain) {
      rbind(matrix(chain$collectbeta, ncol = 4000), matrix(chain$collectomega, ncol = 4000))
    }
  ),
  # The completed tables come as doubles, column after column, with their names in `more`.
  "mitml" = list(
    package = "mitml",
    read = function() {
      names <- more[-(1:3)]
      cells <- file.size(given) / 8 / m
      file <- file(given, "rb")
      on.exit(close(file))
      mitml::as.mitml.list(lapply(1:m, function(i) {
        as.data.frame(matrix(readBin(file, "double", cells), ncol = length(names), dimnames = list(NULL, names)))
      }))
    },
    work = function(tables) {
      fit <- function(text) {
        call <- sprintf(if (more[3] == "gaussian") "lm(%s)" else "glm(%s, family = binomial)", text)
        eval(bquote(with(tables, .(str2lang(call)))))
      }
      mitml::testModels(fit(more[1]), fit(more[2]), method = "D4", ariv = "robust")
    },
    answer = function(found) list(statistic = found$test[1, "F.value"], riv = found$test[1, "RIV"])
  )
)

timed <- function() {
  fresh <- steps$read()
  seconds <- system.time(result <- steps$work(fresh))[["elapsed"]]
  list(seconds = seconds, result = result)
}

suppressMessages(library(steps$package, character.only = TRUE))
first <- timed()
finished <- as.numeric(Sys.time())
peak <- 1024 * as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
seconds <- if (first$seconds < long && Sys.getenv("REPEATS") != "0") median(replicate(3, timed()$seconds)) else first$seconds
report <- list(finished = finished, peak = peak, seconds = seconds, answer = steps$answer(first$result))
jsonlite::write_json(report, arguments[3], auto_unbox = TRUE, digits = NA)
