# gstat's automatic fit and kriging of each NAME.train.csv in a folder, at NAME.test.csv.
suppressMessages(library(gstat))
for (path in Sys.glob(file.path(commandArgs(TRUE)[1], "*.train.csv"))) {
  train <- read.csv(path)
  test <- read.csv(sub("train.csv$", "test.csv", path))
  found <- tryCatch(suppressWarnings({
    model <- fit.variogram(variogram(z ~ 1, ~ x + y, train), vgm(NA, c("Sph", "Exp", "Gau", "Mat"), NA, NA))
    krige(z ~ 1, ~ x + y, train, test, model, debug.level = 0)[c("var1.pred", "var1.var")]
  }), error = function(error) data.frame(estimate = rep(NA, nrow(test)), variance = NA))
  write.csv(found, sub("train.csv$", "gstat.csv", path), row.names = FALSE)
}
