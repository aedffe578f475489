"""The ledger rules, `Portfolio`, and the simulator: the only place where the recovery rate is defined."""
