# mmrm's robust errors, and its spatial exponential covariance. Run as `Rscript make_robust_fev.R`.
library(mmrm)
d <- read.csv("data/fev.csv", stringsAsFactors = TRUE)[1:160, ]
d$week <- c(1, 2.5, 4, 9)[d$AVISIT]
report <- function(structure, ...) {
  fit <- mmrm(as.formula(sprintf("FEV1 ~ SEX + ARMCD * AVISIT + %s | USUBJID)", structure)), d, ...,
              optimizer = "nlminb", optimizer_control = list(rel.tol = 1e-13, sing.tol = 1e-16))
  s <- coef(summary(fit)); m <- summary(pairs(emmeans::emmeans(fit, ~ ARMCD | AVISIT), reverse = TRUE))
  list(coef = data.frame(estimate = s[, 1], std_error = s[, 2], df = s[, 3], p_value = s[, 5], row.names = NULL),
       differences = data.frame(estimate = m$estimate, std_error = m$SE, df = m$df, p_value = m$p.value), aic = AIC(fit))
}
structures <- c(unstructured = "us(AVISIT", compound_symmetry = "cs(AVISIT", ar1 = "ar1(AVISIT", toeplitz = "toep(AVISIT",
                heterogeneous_ar1 = "ar1h(AVISIT", exponential = "sp_exp(week")
jsonlite::write_json(list(source = paste("mmrm", packageVersion("mmrm")), CR2 = lapply(structures, report, vcov = "Empirical-Bias-Reduced"),
                          satterthwaite = report("sp_exp(week"), ml = report("sp_exp(week", reml = FALSE),
                          kenward_roger = report("sp_exp(week", method = "Kenward-Roger", vcov = "Kenward-Roger-Linear")),
                     "expected/robust_fev.json", auto_unbox = TRUE, digits = NA, pretty = TRUE)
