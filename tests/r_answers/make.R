# Writes R's answers on a simulated book, so that the tests need no R. The ledger is implemented afresh here.
# Debian: r-base-core r-cran-survival r-cran-sandwich r-cran-jsonlite r-cran-nnet r-cran-ordinal
#         r-cran-glmmtmb r-cran-haven
# Run it in this folder: Rscript make.R
# The two CSV files are survlgd.simulate(400, seed=11, horizon=12, vintages=24, longest=18), less two columns.
suppressMessages({library(survival); library(sandwich); library(glmmTMB); library(ordinal); library(nnet)})

horizon <- 12
month_of <- function(date) 12 * as.integer(substr(date, 1, 4)) + as.integer(substr(date, 6, 7))
accounts <- read.csv("simulated_accounts.csv")
payments <- read.csv("simulated_payments.csv")
suppressWarnings(haven::write_sas(
  transform(accounts, default_date = as.Date(default_date), close_date = as.Date(close_date, "%Y-%m-%d")),
  "simulated_accounts.sas7bdat"))

accounts$observed <- pmin(horizon, month_of("2024-12-31") - month_of(accounts$default_date))
accounts <- accounts[accounts$observed > 0, ]
running <- t(sapply(seq_len(nrow(accounts)), function(i) {
  a <- accounts[i, ]
  p <- payments[payments$account_id == a$account_id, ]
  month <- pmax(1, month_of(p$date) - month_of(a$default_date))
  net <- sapply(1:horizon, function(m) sum((p$amount - p$cost)[month == m]))
  cure <- month_of(a$close_date) - month_of(a$default_date)
  if (a$outcome == "cured" && cure <= horizon) net[cure] <- net[cure] + a$ead - sum(p$amount)
  total <- round(cumsum(net * (1:horizon <= a$observed)), 6)
  share <- pmin(pmax(rev(cummin(rev(total))), 0) / a$ead, 1)
  ifelse(share > 1 - 1e-9, 1, share)
}))
accounts$rate <- running[, horizon]
accounts$complete <- accounts$observed == horizon
paid <- running - cbind(0, running[, -horizon])
cells <- which(paid > 0, arr.ind = TRUE)
unpaid <- which(accounts$rate < 1)
terms <- "log(ead) + utilisation + housing"
on <- function(left) as.formula(paste(left, "~", terms), env = parent.frame())
figures <- function(estimate, variance = NULL) {
  found <- list(estimate = unname(estimate))
  if (!is.null(variance)) found$std_error <- unname(sqrt(diag(variance)))
  found
}

answers <- function(weighting) {
  a <- accounts
  a$w <- if (weighting == "exposure") a$ead / mean(a$ead) else 1
  records <- rbind(
    cbind(a[cells[, 1], ], time = cells[, 2], event = 1, share = paid[cells]),
    cbind(a[unpaid, ], time = a$observed[unpaid], event = 0, share = 1 - a$rate[unpaid]))
  records$w <- records$w * records$share
  cox <- function(data, ties = "efron") coxph(on("Surv(time, event)"), data, weights = w, cluster = account_id,
    ties = ties, model = TRUE, control = coxph.control(eps = 1e-11, iter.max = 100, toler.chol = 1e-13))
  of <- function(fit) figures(coef(fit), vcov(fit))
  curve <- 1 - summary(survfit(Surv(time, event) ~ 1, records, weights = w), times = 1:horizon)$surv
  out <- list(recovery_curve = curve)
  for (ties in c("efron", "breslow")) {
    fit <- cox(records, ties)
    out[[paste0("cox, ties=", ties)]] <- c(of(fit),
      list(predict = unname(1 - survfit(fit, a[1:5, ], stype = 1, se.fit = FALSE)$surv[horizon, ])))
  }
  # A row for each record and month at risk. The economy is a made-up function of the calendar month.
  split <- records[rep(seq_len(nrow(records)), records$time), ]
  split$stop <- sequence(records$time)
  split$calendar <- month_of(split$default_date) + split$stop
  split$jobless <- 6 + sin(split$calendar / 3) + split$calendar %% 5 / 4
  for (ties in c("efron", "breslow")) {
    fits <- lapply(c("account_id", "calendar"), function(by) coxph(
      update(on("Surv(stop - 1, stop, event * (stop == time))"), ~ . + jobless), split, weights = w,
      cluster = split[[by]], ties = ties, control = coxph.control(eps = 1e-11, iter.max = 100, toler.chol = 1e-13)))
    out$current[[ties]] <- c(of(fits[[1]]), list(by_month = sqrt(vcov(fits[[2]])["jobless", "jobless"])))
  }
  # Slopes by span of months: each term times each span, on the same split records.
  X <- model.matrix(as.formula(paste("~", terms)), split)[, -1]
  by_span <- do.call(cbind, lapply(0:2, function(span) X * (findInterval(split$stop, c(4, 8)) == span)))
  spans <- function(right) of(coxph(as.formula(paste("Surv(stop - 1, stop, event * (stop == time)) ~", right)), split,
    weights = w, cluster = account_id, control = coxph.control(eps = 1e-11, iter.max = 100, toler.chol = 1e-13)))
  out$spans <- list(alone = spans("by_span"), with_economy = spans("by_span + jobless"))
  closing <- month_of(a$close_date) - month_of(a$default_date)
  gone <- a$outcome != "" & closing <= a$observed
  a$last <- ifelse(gone, closing, a$observed)
  states <- c("open", "cured", "paid", "lost")
  a$exit <- factor(ifelse(gone, sub("written_off", "lost", a$outcome), "open"), states)
  curves <- summary(survfit(Surv(last, exit) ~ 1, a, conf.type = "logit"), times = 1:horizon)
  out$outcomes <- list(shares = curves$pstate[, c(2:4, 1)], low = curves$lower[horizon, c(2:4, 1)])
  months <- a[rep(seq_len(nrow(a)), a$last), ]
  months$month <- sequence(a$last)
  months$exit[months$month < months$last] <- "open"
  months$late <- months$month > 7
  months$jobless <- 6 + sin((month_of(months$default_date) + months$month) / 3)
  fit <- multinom(exit ~ late + log(ead) + utilisation + jobless, months, weights = w, reltol = 1e-16, maxit = 5000, trace = FALSE)
  first <- months$account_id == a$account_id[which.max(a$last)]
  out$hazards <- list(slopes = coef(fit)[, 3:5], account = a$account_id[which.max(a$last)], chances = unname(fitted(fit)[first, -1]))
  reached <- rowSums(running < 0.3) + 1
  out[["high-low-cox, threshold=0.3"]] <- of(cox(transform(a, time = pmin(reached, observed), event = reached <= horizon)))
  ended <- a$rate < 1 & (a$complete | a$outcome != "")
  out[["zhang-thomas"]] <- of(cox(transform(a, time = rate, event = ended)))
  out[["zhang-thomas-grouped"]] <- of(cox(transform(a, time = round(rate * 20), event = ended)))
  tight <- survreg.control(rel.tolerance = 1e-13, maxiter = 200)
  records$after <- ifelse(records$event & records$time == 1, NA, records$time - records$event)
  records$by <- ifelse(records$event, records$time, NA)
  for (family in c("weibull", "loglogistic")) {
    fit <- survreg(on("Surv(after, by, type = 'interval2')"), records, weights = w, dist = family, control = tight)
    # By central differences: for interval-censored rows, survreg's own dfbeta is not the likelihood's score.
    theta <- c(coef(fit), log(fit$scale))
    likelihood <- function(theta) {
      left <- function(time) 1 - psurvreg(time, drop(model.matrix(on(""), records) %*% head(theta, -1)),
        exp(tail(theta, 1)), family)
      records$w * log(left(records$time - records$event) - records$event * left(records$time))
    }
    slopes <- apply(diag(1e-5, length(theta)), 1, function(h) (likelihood(theta + h) - likelihood(theta - h)) / 2e-5)
    scores <- rowsum(slopes %*% vcov(fit), records$account_id)
    out[[paste0(family, "-aft")]] <- figures(c(coef(fit), -log(fit$scale)), crossprod(scores))
  }
  X <- model.matrix(on(""), a)
  out[["pseudo-cox"]] <- figures(coef(nls(rate ~ 1 - (1 - curve[observed])^exp(drop(X %*% b)), a,
    start = list(b = rep(0, ncol(X))), weights = a$w * a$observed,
    control = nls.control(tol = 1e-9, nDcentral = TRUE, warnOnly = TRUE))))

  d <- a[a$complete, ]
  robust <- function(fit) figures(coef(fit), vcovHC(fit, "HC0"))
  binary <- function(left, link = "logit", data = d)
    glm(on(left), quasibinomial(link), data, weights = w, control = glm.control(1e-15, 200))
  out$linear <- robust(lm(on("rate"), d, weights = w))
  for (link in c("logit", "probit", "cloglog")) out[[paste0("fractional-", link)]] <- robust(binary("rate", link))
  mirrored <- binary("I(1 - rate)", "cloglog")
  out[["fractional-loglog"]] <- figures(-coef(mirrored), vcovHC(mirrored, "HC0"))
  out[["logit, threshold=0.3"]] <- robust(binary("I(rate >= 0.3)"))
  out[["logit-products, threshold=0.3"]] <- robust(glm(I(rate >= 0.3) ~ (log(ead) + utilisation + housing)^2,
    quasibinomial, d, weights = w, control = glm.control(1e-15, 200)))
  fit <- survreg(on("Surv(ifelse(rate > 0, rate, NA), ifelse(rate < 1, rate, NA), type = 'interval2')"), d,
    weights = w, dist = "gaussian", control = tight)
  out$tobit <- figures(c(coef(fit), log(fit$scale)), crossprod(residuals(fit, "dfbeta", weighted = TRUE)))
  d$grade <- factor(findInterval(1 - d$rate, c(0.1, 0.3, 0.5, 0.7, 0.9)), ordered = TRUE)
  for (link in c("logit", "cloglog", "loglog")) {
    fit <- clm(on("grade"), data = d, weights = w, link = link, control = list(gradTol = 1e-10))
    out[[paste0("ordinal-", link)]] <- figures(c(fit$alpha, -fit$beta))
  }
  d$edge <- d$rate %in% c(0, 1)
  inside <- d[!d$edge, ]
  beta <- function(dispersion, link = "logit") fixef(glmmTMB(on("rate"), inside, beta_family(link), weights = w,
    dispformula = dispersion, control = glmmTMBControl(optCtrl = list(rel.tol = 1e-14, iter.max = 1000))))
  fit <- suppressWarnings(beta(on("")))
  full <- coef(binary("rate", data = d[d$edge, ]))
  out[["inflated-beta"]] <- figures(c(coef(binary("edge")), full, fit$cond, -fit$disp))
  out[["inflated-beta-fixed"]] <- figures(c(qlogis(weighted.mean(d$edge, d$w)), full, fit$cond, -fit$disp))
  d$mass <- factor(ifelse(d$edge, d$rate, "inside"), c("inside", 0, 1))
  masses <- t(coef(multinom(on("mass"), d, weights = w, reltol = 1e-16, maxit = 2000, trace = FALSE)))
  for (link in c("logit", "cloglog")) {
    fit <- suppressWarnings(beta(~1, link))
    out[[paste0("beinf, link=", link)]] <- figures(c(fit$cond, qlogis((1 + exp(fit$disp))^-0.5), masses))
  }
  if (weighting == "account") {
    chosen <- step(lm(rate ~ 1, d), ~ log(ead) + utilisation + age + sex + education + housing, trace = 0)
    out$stepwise_terms <- attr(terms(chosen), "term.labels")
    out$linear_criteria <- with(list(fit = lm(on("rate"), d)), c(logLik(fit), AIC(fit), BIC(fit)))
  }
  out
}

versions <- sapply(c("survival", "sandwich", "glmmTMB", "ordinal", "nnet"), function(p) format(packageVersion(p)))
jsonlite::write_json(list(made_with = c(R = format(getRversion()), as.list(versions)),
  exposure = answers("exposure"), account = answers("account")), "answers.json", digits = I(12), auto_unbox = TRUE, pretty = TRUE)
