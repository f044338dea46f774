# Tests of several coefficients at once. Run as `Rscript make_joint_tests.R cluster` or `... mmrm`.
write <- function(x, name) jsonlite::write_json(x, sprintf("expected/%s.json", name), auto_unbox = TRUE, digits = NA, pretty = TRUE)

if ("cluster" %in% commandArgs(TRUE)) {
  d <- read.csv("data/fatalities.csv")[-(1:40 * 3), ]
  fit <- lm(night ~ beertax + unemp + income + year + state, d)
  test <- function(pattern) {
    found <- clubSandwich::Wald_test(fit, clubSandwich::constrain_zero(pattern, reg_ex = TRUE), "CR2", cluster = d$state, test = "HTZ")
    list(statistic = found$Fstat, df = found$df_num, den_df = found$df_denom, p_value = found$p_val)
  }
  write(list(source = paste("clubSandwich", packageVersion("clubSandwich")), year = test("^year"), economy = test("^(unemp|income)")), "joint_fatalities")
}

if ("mmrm" %in% commandArgs(TRUE)) {
  d <- read.csv("data/fev.csv", stringsAsFactors = TRUE)[1:160, ]
  test <- function(structure, ...) {
    fit <- mmrm::mmrm(as.formula(sprintf("FEV1 ~ SEX + ARMCD * AVISIT + %s(AVISIT | USUBJID)", structure)), d, ...,
                      optimizer = "nlminb", optimizer_control = list(rel.tol = 1e-13, sing.tol = 1e-16))
    found <- mmrm::df_md(fit, diag(length(coef(fit)))[grep(":", names(coef(fit))), ])
    list(statistic = found$f_stat, df = found$num_df, den_df = found$denom_df, p_value = found$p_val,
         std_error = unname(sqrt(diag(vcov(fit)))), aic = AIC(fit), bic = BIC(fit))
  }
  structures <- c(unstructured = "us", compound_symmetry = "cs", ar1 = "ar1", toeplitz = "toep", heterogeneous_ar1 = "ar1h")
  write(list(source = paste("mmrm", packageVersion("mmrm")), satterthwaite = lapply(structures, test),
             kenward_roger = lapply(structures, test, method = "Kenward-Roger", vcov = "Kenward-Roger-Linear")), "joint_fev")
}
