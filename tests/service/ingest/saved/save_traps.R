# Saves small simulated tables in forms that are easily misread. Run `Rscript save_traps.R` in this folder.
library(haven)
table <- data.frame(id = c("A", "B", "C"), year = 2024, claims = c(0, 1, 2), exposure = 1)

times <- table
times$paris <- strptime(c("2024-01-15 00:30", "2024-07-01 00:00", NA), "%Y-%m-%d %H:%M", tz = "Europe/Paris")
times$utc <- strptime(c("2024-01-14 23:00", "2024-06-30 22:00", NA), "%Y-%m-%d %H:%M", tz = "UTC")
later <- times$paris
later$mon <- later$mon + 12L
times$later <- later
saveRDS(times, "strptime.rds")

fit <- glm(claims ~ 1, poisson, table)
save(table, fit, file = "glm.RData", compress = "xz")

coded <- table
coded$id <- labelled(c(1, 2, 3), c("Acme Ltd" = 1, "Acme Ltd" = 2, "Brill" = 3))
coded$claims <- labelled(table$claims, c("none" = 0, "1 claim" = 1, "2 or more" = 2))
coded$name <- table$id
saveRDS(coded, "labels.rds")
write_dta(coded, "labels.dta")
write_sav(coded, "labels.sav")

table$fuel <- c("Café", "Électrique", "Gaz")
write_dta(table, "stata13.dta", version = 13)
