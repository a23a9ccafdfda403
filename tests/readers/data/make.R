# Writes the files beside it: Rscript make.R
stays <- data.frame(
  days = c(1.5, NA, 30), n = c(1L, 2L, NA), city = c("Zürich", NA, "New York"),
  stage = factor(c("low", "high", NA), levels = c("low", "high")),
  on = as.Date(c("2009-03-17", NA, "1950-01-02")), died = c(TRUE, FALSE, NA)
)
foreign::write.dta(stays[-2, ], "stays.dta")
write.table(stays, "stays.txt")
stays$at <- as.POSIXct(c("2009-03-17 23:30", NA, "2009-07-01 00:10"), tz = "America/New_York")
stays$stay <- as.difftime(c(36, NA, 48), units = "hours")
stays$scaled <- scale(c(1, 2, 3))
saveRDS(stays, "stays.rds")
codes <- data.frame(code = "428")
note <- "no table"
save(codes, note, stays, file = "stays.RData", compress = "xz")
