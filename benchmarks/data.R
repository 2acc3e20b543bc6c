# Write the public data that the packages relsurv and survival carry as CSV files, for _common.py:
#     Rscript data.R FOLDER
folder <- commandArgs(trailingOnly = TRUE)[1]

carried <- function(name) get(data(list = name, package = "relsurv", envir = environment()))
sex <- function(code) c("male", "female")[code]
# relsurv counts days from 1960.
date <- function(days) as.Date(as.numeric(unclass(days)), origin = "1960-01-01")

# A ratetable holds daily rates, and each package has its own length of year.
yearly <- function(table, days_in_year) {
  cells <- expand.grid(dimnames(table), stringsAsFactors = FALSE)
  transform(cells, age = as.integer(age), year = as.integer(year), rate = as.numeric(unclass(table)) * days_in_year)
}

files <- list(
  colrec.csv = with(
    carried("colrec"),
    data.frame(sex = sex(sex), age_days = age, diagnosis = date(diag), days = time, dead = stat, stage, site)
  ),
  ami.csv = with(carried("rdata"), data.frame(sex = sex(sex), age, diagnosis = date(year), days = time, dead = cens)),
  slovenia_rates.csv = yearly(carried("slopop"), 365.241),
  usa_1980_rates.csv = subset(yearly(survival::survexp.us, 365.25), year == 1980)
)
for (name in names(files)) write.csv(files[[name]], file.path(folder, name), row.names = FALSE, quote = FALSE)
