# Run relsurv and popEpi on one cohort, for counterparts.py:
#     Rscript peers.R patients.csv rates.csv results.csv
# Patients have sex, female, age (years), diagnosis, days and dead. Rates are per year, by age, year and sex.
suppressMessages({
  library(relsurv)
  library(popEpi)
})
paths <- commandArgs(trailingOnly = TRUE)
YEAR <- 365.241

patients <- read.csv(paths[1])
patients$diagnosis <- as.Date(patients$diagnosis)
patients$years <- patients$age
patients$age <- patients$years * YEAR
patients$year <- patients$diagnosis
patients$older <- as.integer(patients$years >= 65)
rates <- read.csv(paths[2])
DAYS <- sapply(c(365, 1826, 3652), function(day) max(patients$days[patients$days <= day]))

# A ratetable of daily rates, whose calendar bands change on 1 January.
table <- tapply(rates$rate / YEAR, rates[c("age", "year", "sex")], identity)
starts <- as.Date(paste0(dimnames(table)$year, "-01-01"))
attr(table, "dimid") <- c("age", "year", "sex")
attr(table, "type") <- c(2, 3, 1)
attr(table, "cutpoints") <- list(as.numeric(dimnames(table)$age) * YEAR, starts, NULL)
class(table) <- "ratetable"

results <- list()
record <- function(method, label, estimate, se = NA) {
  results[[length(results) + 1]] <<- data.frame(method, label = as.character(label), estimate, se)
}
everyone <- Surv(days, dead) ~ 1

for (method in c("pohar-perme", "ederer1", "ederer2", "hakulinen")) {
  closing <- max(patients$diagnosis + patients$days)
  fit <- rs.surv(everyone, patients, table, method = method, fin.date = closing)
  at <- summary(fit, times = DAYS)
  record(paste("rs.surv", method), DAYS, at$surv, at$std.err)
}

fit <- cmp.rel(everyone, patients, table)
for (cause in 1:2) {
  at <- findInterval(DAYS, fit[[cause]]$time)
  record(paste("cmp.rel", c("disease", "other")[cause]), DAYS, fit[[cause]]$est[at], sqrt(fit[[cause]]$var[at]))
}

ten_years <- transform(patients, dead = dead * (days <= 3652), days = pmin(days, 3652))
record("rs.diff", "statistic", c(rs.diff(Surv(days, dead) ~ female, ten_years, table)$test.stat))
record("rs.diff stratified", "statistic", c(rs.diff(Surv(days, dead) ~ female + strata(older), ten_years, table)$test.stat))

effects <- Surv(days, dead) ~ female + years
models <- list(
  rstrans = rstrans(effects, patients, table),
  rsmul = rsmul(effects, patients, table, method = "mul1"),
  rsadd = rsadd(effects, patients, table, int = c(0, 1, 2, 5))
)
for (method in names(models)) {
  record(method, c("female", "age"), models[[method]]$coefficients[1:2], sqrt(diag(models[[method]]$var))[1:2])
}

# popEpi wants every calendar year and decimal years, and splits follow-up into months.
cells <- expand.grid(agegroup = 0:125, year = min(rates$year):2030, sex = dimnames(table)$sex, stringsAsFactors = FALSE)
cells$haz <- YEAR * unclass(table)[cbind(
  pmax(findInterval(cells$agegroup, as.numeric(dimnames(table)$age)), 1),
  findInterval(cells$year, as.numeric(dimnames(table)$year)),
  match(cells$sex, dimnames(table)$sex)
)]
start <- as.numeric(get.yrs(patients$diagnosis, year.length = "actual"))
lexis <- Epi::Lexis(
  entry = list(FUT = 0, agegroup = patients$years, year = start), duration = patients$days / YEAR,
  exit.status = factor(patients$dead, 0:1, c("alive", "dead")), entry.status = factor("alive", c("alive", "dead")),
  data = patients["sex"], notes = FALSE
)
for (method in c("e2", "pp")) {
  fit <- survtab(Surv(FUT, lex.Xst) ~ 1, lexis, breaks = list(FUT = 0:120 / 12), pophaz = cells, relsurv.method = method)
  at <- c(12, 60, 120)
  record(paste("survtab", method), at, fit[[paste0("r.", method)]][at], fit[[paste0("SE.r.", method)]][at])
}

write.csv(do.call(rbind, results), paths[3], row.names = FALSE)
cat(sprintf("relsurv %s, popEpi %s", packageVersion("relsurv"), packageVersion("popEpi")))
