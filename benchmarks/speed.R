# Time one job in R, for speed.py, and print its seconds:
#     Rscript speed.R JOB DATA_FOLDER
suppressMessages(library(relsurv))
arguments <- commandArgs(trailingOnly = TRUE)
job <- arguments[1]
data(slopop)
seconds <- function(work, times = 1) cat(median(replicate(times, system.time(work())[["elapsed"]])), "\n")

patients <- function(name, n = NULL) {
  frame <- read.csv(file.path(arguments[2], name))
  set.seed(1)
  if (!is.null(n)) frame <- frame[sample(nrow(frame), n, replace = TRUE), ]
  transform(frame, year = as.Date(diagnosis))
}

if (job == "rs.surv") {
  data(colrec)
  seconds(function() rs.surv(Surv(time, stat) ~ 1, colrec, slopop, rmap = list(age = age, year = diag)), 3)
} else if (job == "cold") {
  fit <- rs.surv(Surv(days, dead) ~ 1, transform(patients("colrec.csv"), age = age_days), slopop)
} else if (job == "survtab") {
  suppressMessages(library(popEpi))
  rates <- read.csv(file.path(arguments[2], "slovenia_rates.csv"))
  rates <- with(subset(rates, year >= 1990), data.frame(agegroup = age, year, sex, haz = rate))
  oldest <- rates[rates$agegroup == max(rates$agegroup), ]
  rates <- rbind(rates, do.call(rbind, lapply(1:20, function(k) transform(oldest, agegroup = agegroup + k))))
  frame <- patients("colrec.csv")
  lexis <- Epi::Lexis(
    entry = list(FUT = 0, agegroup = frame$age_days / 365.241, year = as.numeric(get.yrs(frame$year))),
    duration = frame$days / 365.241, entry.status = 0, exit.status = frame$dead, data = frame["sex"], notes = FALSE
  )
  breaks <- list(FUT = seq(0, 10, 1 / 12))
  seconds(function() survtab(Surv(FUT, lex.Xst) ~ 1, lexis, breaks = breaks, pophaz = rates, relsurv.method = "pp"), 3)
} else {
  frame <- transform(patients("ami.csv", as.integer(arguments[3])), years = age, age = age * 365.241)
  effects <- Surv(days, dead) ~ sex + years
  seconds(switch(job,
    rstrans = function() rstrans(effects, frame, slopop),
    rsmul = function() rsmul(effects, frame, slopop),
    rsadd = function() rsadd(effects, frame, slopop, int = c(0, 1, 2, 5))
  ))
}
