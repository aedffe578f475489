# Writes the small files in R's own formats that the tests read. Run it in this folder.
accounts <- data.frame(
  account_id = c(1, 2), ead = c(1000, 2000), default_date = as.Date(c("2020-01-15", "2020-01-20")),
  town = c("Z\u00fcrich", "Orl\u00e9ans"), grade = factor(c("high", "low"), c("low", "high")))
payments <- data.frame(
  account_id = 1:2, amount = c(100, 500),
  date = as.POSIXct(c("2020-02-29 23:30", "2020-03-31 12:00"), tz = "America/New_York"))
class(accounts) <- c("tbl_df", "tbl", "data.frame")
saveRDS(accounts, "accounts.rds")

accounts$town <- iconv(accounts$town, "UTF-8", "CP1252")
Encoding(accounts$town) <- "unknown"
remark <- "not a table"
save(accounts, payments, remark, file = "book.RData", version = 2, compress = "xz")
