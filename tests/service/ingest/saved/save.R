# Saves the simulated table book.csv with R and haven. Run `Rscript save.R` in this folder, in a UTF-8 locale.
library(haven)
book <- read.csv("book.csv", na.strings = "", colClasses = c(id = "character", start = "Date"))
book$claims <- as.double(book$claims)

frame <- transform(book, fuel = factor(fuel), zone = factor(zone), number = as.character(number))
saveRDS(frame, "book.rds")
saveRDS(frame, "bzip2.rds", compress = "bzip2", version = 2)
saveRDS(frame, "plain.rds", compress = FALSE)
saveRDS(frame, "ascii.rds", ascii = TRUE, compress = FALSE)
other <- data.frame(code = 1:3, name = iconv(c("é", "b", "c"), "UTF-8", "latin1"))
rate <- function(x) x + 1
save(other, frame, rate, file = "book.rda", compress = "xz")
twin <- frame[1:2, ]
save(frame, twin, file = "twins.rda")
saveRDS(matrix(1:4, 2), "matrix.rds")
# R stores a sequence by its ends, so these are tiny.
saveRDS(structure(list(id = 1:2e9), class = "data.frame", row.names = c(NA, -2e9)), "long.rds")
saveRDS(as.data.frame(matrix(0L, 1, 1001)), "wide.rds", compress = "xz")

kinds <- tibble::tibble(
  paris = as.POSIXct(c("2006-01-01", "2006-07-01"), tz = "Europe/Paris"),
  utc = as.POSIXct(c("2005-12-31 23:00", "2006-06-30 22:00"), tz = "UTC"),
  flag = c(TRUE, NA),
  long = bit64::as.integer64(c("9007199254740993", NA)),
  nested = list(1, 2:3),
  labelled = labelled(c(1, 2), c(Diesel = 1)),
  refused = labelled_spss(c(40, 99), na_values = 99),
  days = as.difftime(c(365, 30), units = "days"),
)
saveRDS(kinds, "kinds.rds")

# The others have special missing values, and Stata and SPSS have the fuel as a code with a label.
gaps <- is.na(book$power)
sas <- transform(book, fuel = ifelse(is.na(fuel), "", fuel), power = replace(power, gaps, tagged_na("A", "Z")))
write_sas(sas, "book.sas7bdat")
write_xpt(sas, "book.xpt", version = 5, name = "BOOK")
write_xpt(sas, "version8.xpt", version = 8)
levels <- levels(frame$fuel)
coded <- transform(book, fuel = labelled(as.integer(frame$fuel), setNames(seq_along(levels), levels)))
write_dta(transform(coded, power = replace(power, gaps, tagged_na("a", "z"))), "book.dta")
spss <- transform(coded, power = labelled_spss(replace(power, gaps, -9), na_values = -9))
write_sav(spss, "book.sav")
write_sav(spss, "book.zsav", compress = "zsav")
